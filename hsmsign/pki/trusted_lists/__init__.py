"""The EU trusted lists (TS 119 612): fetching, verifying, storing and asking them."""

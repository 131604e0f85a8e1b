"""The conformance assertions of TS 119 124-4, and the checks behind them."""

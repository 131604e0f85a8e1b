"""CAdES signatures with keys that never leave their token."""

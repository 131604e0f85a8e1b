"""Algorithms, public keys, names and certificates."""

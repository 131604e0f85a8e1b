"""Validation after EN 319 102-1: facts, then policy, then the report."""

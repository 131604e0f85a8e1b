"""Run by scripts/bench. docs/performance.md has the method and the results."""

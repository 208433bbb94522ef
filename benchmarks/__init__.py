"""Tuning, robustness and speed measurements; docs/benchmarks.md has their method."""

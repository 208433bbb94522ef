"""Iterations and nothing else: each solver is a generator of iterates."""

"""Metrics, published figures, and the runner that turns notebooks into a report."""

"""Masks, operators and scans: how an image becomes a measurement."""

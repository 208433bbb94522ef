"""Architectures, their files, and the shipped weights."""

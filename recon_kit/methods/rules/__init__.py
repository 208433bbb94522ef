"""How each method's default settings follow the noise in a scan, for each likelihood.

A rule takes a stacked scan whose image peaks near 1. Noise levels are on the scale 0 to 255.
"""

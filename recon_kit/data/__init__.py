"""Built-in, synthetic and public images."""

"""What we know about images before measuring: tight frames and noise estimators."""

"""What we know about images before measuring: sparsity, self-similarity and noise."""

"""Image priors (sparsity and self-similarity), and estimators of the noise level."""

"""PET: the scanner's geometry, its system matrix, and the Poisson likelihood."""

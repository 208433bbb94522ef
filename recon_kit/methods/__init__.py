"""A method's name and settings become a solver with its priors."""

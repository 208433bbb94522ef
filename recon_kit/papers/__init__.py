"""One folder for each paper: its methods, networks, training, cases, claims and tables."""

"""One file for each command: ``add_flags(parser)``, and ``run(**flags)``."""

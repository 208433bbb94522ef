"""Run the notebooks, and collect what they publish into a site."""

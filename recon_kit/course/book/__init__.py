"""The course as a site: executed notebooks, the manual and the API, built by Sphinx."""

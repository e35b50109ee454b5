"""Decomposition of all the sources in an image."""

"""Astropy models, and the ways to fit them to data."""

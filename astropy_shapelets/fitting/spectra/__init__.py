"""Decomposition of spectral lines."""

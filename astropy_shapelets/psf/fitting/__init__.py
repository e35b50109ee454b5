"""Fitting a PSF to stars."""

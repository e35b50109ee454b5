"""Exposures in memory: their pixels, WCS, sky, masks and sources."""

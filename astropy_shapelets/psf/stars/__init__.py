"""Telling the stars from all else in an image."""

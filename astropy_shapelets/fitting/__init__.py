"""The ways to fit shapelet models to images and spectra."""

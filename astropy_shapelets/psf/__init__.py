"""PSF models, star selection, building and diagnostics."""

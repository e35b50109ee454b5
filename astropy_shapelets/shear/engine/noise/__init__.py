"""The noise of the pixels, and of the coefficients."""

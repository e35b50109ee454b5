"""From pixels to deconvolved coefficients and their response, for both estimators."""

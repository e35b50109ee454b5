"""Any kind of PSF, in the forms that convolution and deconvolution need."""

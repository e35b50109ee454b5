"""Several exposures as one deconvolved image, which the engine then measures."""

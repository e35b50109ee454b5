"""Finding where the PSF jumps: the seams and patches of a coadd or a mosaic."""

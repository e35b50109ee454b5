"""Finding what is in an image but is not the lensed, blurred sky."""

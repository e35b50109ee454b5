"""One catalogue from many exposures, in any bands."""

import pytest
from astropy.io import fits

from astropy_shapelets import simulate_field


@pytest.fixture(scope="session")
def field():
    """A small sheared field, not square, with enough stars for a PSF."""
    pytest.importorskip("galsim")
    return simulate_field(
        (300, 341),
        seed=5,
        shear=(0.08, -0.05),
        star_density=30,
        galaxy_magnitudes=(20.5, 24.5),
        galaxy_density=90,
        wcs=True,
    )


@pytest.fixture(scope="session")
def psf_file(field, tmp_path_factory):
    path = tmp_path_factory.mktemp("psf") / "psf.fits"
    fits.writeto(path, field.psf_image())
    return path

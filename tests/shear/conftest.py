"""Scenes drawn straight from GalSim, for testing ShearEstimator."""

import galsim
import numpy as np
import pytest

from astropy_shapelets import simulate_field

PSF = galsim.Moffat(beta=3, fwhm=3.5).shear(g1=0.03, g2=-0.025)


def _draw(profile, size=96, **options):
    profile = profile.withGSParams(maxk_threshold=1e-6)
    return profile.drawImage(
        nx=size, ny=size, dtype=float, **{"scale": 1, **options}
    ).array


@pytest.fixture(scope="session")
def psf_profile():
    return PSF


@pytest.fixture(scope="session")
def psf():
    return _draw(PSF, 63)


@pytest.fixture(scope="session")
def draw():
    """Return a function that draws a galaxy through a PSF."""

    def drawn(galaxy, size=96, psf=PSF, **options):
        return _draw(galsim.Convolve(galaxy, psf), size, **options)

    return drawn


@pytest.fixture(scope="session")
def lumpy():
    """A lopsided galaxy, so that shear moves its peak; S/N 12 at unit noise."""
    disc = galsim.Gaussian(sigma=2.2, flux=110).shear(g1=0.2, g2=-0.1)
    return (disc + galsim.Gaussian(sigma=0.9, flux=45).shift(2.4, 1.7)).shift(0.2, -0.3)


@pytest.fixture(scope="session")
def field():
    return simulate_field((380, 420), seed=11, shear=(0.1, -0.05), galaxy_density=150)


@pytest.fixture(scope="session")
def totals():
    """Return a function that sums a table's e into a vector and r into a matrix."""

    def summed(table):
        e = np.array([table[f"e{i}"].sum() for i in "12"])
        return e, np.array([[table[f"r{i}{j}"].sum() for j in "12"] for i in "12"])

    return summed

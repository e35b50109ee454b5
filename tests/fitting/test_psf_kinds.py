"""Models given as the PSF keep their shape and their units."""

import warnings

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D, Moffat2D
from numpy.testing import assert_allclose
from photutils.psf import AiryDiskPSF, CircularGaussianPRF, MoffatPSF, make_psf_model

from astropy_shapelets import (
    EllipticalShapelet2D,
    InputError,
    Shapelet2D,
    ShearEstimator,
    decompose,
)

# photutils 3.1 deprecates this, but users still hold such models.
with warnings.catch_warnings(action="ignore"):
    _COMPOUND = make_psf_model(Moffat2D(gamma=3, alpha=3), x_name="x_0", y_name="y_0")


def test_an_elliptical_psf_keeps_its_shear():
    psf = EllipticalShapelet2D(0, beta=2, g1=0.2, g2=-0.1, c0_0=1)
    galaxy = Shapelet2D(0, beta=3, c0_0=1)
    expected = np.add(galaxy.second_moments, psf.second_moments)
    assert_allclose(galaxy.convolved(psf).second_moments, expected, rtol=1e-5)


def test_an_estimator_refuses_a_psf_in_arcseconds():
    with pytest.raises(InputError, match="give it in pixels"):
        ShearEstimator(Shapelet2D(0, beta=2 * u.arcsec, c0_0=1))


MOFFAT = galsim.Moffat(beta=3, scale_radius=3)
TURNED = galsim.Gaussian(sigma=3**0.5).shear(q=0.75, beta=0.4 * galsim.radians)


@pytest.mark.parametrize(
    ("model", "profile"),
    [
        (MoffatPSF(alpha=3, beta=3, x_0=310.3, y_0=-77, flux=5 * u.Jy), MOFFAT),
        (
            _COMPOUND,
            MOFFAT,
        ),
        (Gaussian2D(7 * u.Jy, *[50.5, 60, 2, 1.5] * u.pix, theta=0.4), TURNED),
        (
            CircularGaussianPRF(fwhm=1.6),
            galsim.Convolve(galsim.Gaussian(fwhm=1.6), galsim.Pixel(1)),
        ),
        (
            Gaussian2D(4, 90, 90, 1, 1) + Gaussian2D(0.25, 90, 90, 3, 3),
            galsim.Gaussian(sigma=1, flux=0.64) + galsim.Gaussian(sigma=3, flux=0.36),
        ),
        (AiryDiskPSF(radius=3), galsim.Airy(lam_over_diam=3 / 1.2197)),
    ],
)
def test_any_model_is_deconvolved_as_galsim_convolves(model, profile):
    galaxy = galsim.Gaussian(sigma=2.5).shear(e1=0.2, e2=-0.1)
    seen = galsim.Convolve(galaxy, profile)
    image = seen.drawImage(nx=41, ny=41, scale=1, method="no_pixel").array
    basis = {"n_max": 6, "beta": 2.5, "center": (20, 20)}
    found = decompose(image, psf=model, **basis)
    truth = decompose(
        galaxy.drawImage(nx=41, ny=41, scale=1, method="no_pixel").array, **basis
    )
    # Airy's rings hold 1% of its light beyond where they are followed.
    share = 0.012 if isinstance(model, AiryDiskPSF) else 1e-3
    assert_allclose(
        found.coefficients, truth.coefficients, atol=share * truth.c0_0.value
    )

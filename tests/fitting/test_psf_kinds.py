"""Shapelet models given as the PSF keep their shape and their units."""

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import (
    EllipticalShapelet2D,
    InputError,
    Shapelet2D,
    ShearEstimator,
)


def test_an_elliptical_psf_keeps_its_shear():
    psf = EllipticalShapelet2D(0, beta=2, g1=0.2, g2=-0.1, c0_0=1)
    galaxy = Shapelet2D(0, beta=3, c0_0=1)
    expected = np.add(galaxy.second_moments, psf.second_moments)
    assert_allclose(galaxy.convolved(psf).second_moments, expected, rtol=1e-5)


def test_an_estimator_refuses_a_psf_in_arcseconds():
    with pytest.raises(InputError, match="give it in pixels"):
        ShearEstimator(Shapelet2D(0, beta=2 * u.arcsec, c0_0=1))

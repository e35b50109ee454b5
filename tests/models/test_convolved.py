"""Convolution of a model with every kind of PSF, against an FFT."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy.signal import fftconvolve

from astropy_shapelets import InputError, Shapelet2D, ShapeletPSF, VaryingShapeletPSF

Y, X = np.mgrid[-50:51, -50:51].astype(float)


def assert_convolved(model, psf, kernel, tolerance=1e-7, **options):
    expected = fftconvolve(model(X, Y), kernel / kernel.sum(), "same")
    result = model.convolved(psf, **options)
    assert_allclose(result(X, Y), expected, rtol=0, atol=tolerance * expected.max())
    return result


def moffat(x, y, width=5.0):
    return (1 + (x**2 + 1.3 * y**2 + 0.4 * x * y) / width**2) ** -4.5


def test_shapelet_psf_is_exact_at_the_sum_of_the_orders(random_model):
    model, psf = random_model(6, x_0=3, y_0=-1), random_model(4, 1, beta=2)
    result = assert_convolved(model, psf.shifted(9, 9), psf(X, Y), 1e-10)
    assert result.n_max == 10
    assert_allclose((result.beta.value, result.flux), (np.hypot(2.5, 2), model.flux))


def test_scale_and_order_can_be_chosen(random_model):
    model, psf = random_model(), random_model(2, 1, beta=2)
    assert assert_convolved(model, psf, psf(X, Y), beta=4).beta == 4
    assert model.convolved(psf, n_max=3).n_max == 3


def test_psf_with_two_scales(random_model):
    squares = [random_model(n, n).coefficients for n in (4, 2)]
    psf = ShapeletPSF([squares[0], 0.05 * squares[1]], [1.8, 4.0], flux=7)
    assert_convolved(random_model(), psf, psf(X, Y))
    assert random_model().convolved(psf, n_max=12).n_max == 12


def test_varying_psf_is_taken_at_the_model(random_model):
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 2, 0], terms[2, 1, 1] = 1, 0.3, 0.2
    psf = VaryingShapeletPSF([terms], [2.0], (-20, 20, -20, 20))
    assert_convolved(random_model(x_0=12, y_0=-7), psf, psf.at(12, -7)(X, Y))


def test_images(random_model):
    fine = moffat(X / 2, Y / 2)
    kernel = moffat(X, Y)[25:-25, 25:-25]
    assert_convolved(random_model(2), 3 * kernel, kernel, 2e-4)
    assert_convolved(random_model(2), ImagePSF(fine, oversampling=2), kernel, 2e-4)


def test_gridded_psf(random_model):
    planes = np.array([moffat(X, Y, w)[30:-30, 30:-30] for w in (4, 5, 5, 4.5)])
    meta = {"grid_xypos": [(0, 0), (9, 0), (0, 9), (9, 9)], "oversampling": 1}
    psf = GriddedPSFModel(NDData(planes, meta=meta))
    kernel = psf.evaluate(X + 3, Y + 1, 1, 3, 1)
    assert_convolved(random_model(2, x_0=3, y_0=1), psf, kernel, 2e-4)


def test_units(random_model):
    plain, psf = random_model(), random_model(2, 1, beta=2)
    model = Shapelet2D.from_coefficients(plain.coefficients * u.Jy, beta=2.5 * u.arcsec)
    angular = Shapelet2D.from_coefficients(psf.coefficients, beta=2000 * u.mas)
    result = model.convolved(angular)
    assert_allclose(
        result.coefficients.to_value(u.Jy),
        plain.convolved(psf).coefficients,
        atol=1e-12,
    )
    with pytest.raises(InputError, match="PSF is in pix"):
        model.convolved(psf)
    with pytest.raises(InputError, match="PSF is in mas"):
        plain.convolved(angular)

import pickle

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import TRFLSQFitter
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    InputError,
    ShapeletPSF,
    ShapeletsWarning,
    VaryingShapeletPSF,
)

Y, X = np.mgrid[-20:21, -20:21]


@pytest.fixture(params=["constant", "varying"])
def psf(request):
    return request.getfixturevalue(request.param).copy()


@pytest.mark.parametrize(
    "profile",
    [
        galsim.Moffat(2.5, fwhm=3.5),
        galsim.Kolmogorov(fwhm=5),
        galsim.Gaussian(fwhm=3),
    ],
    ids=["moffat", "kolmogorov", "gaussian"],
)
@pytest.mark.parametrize(("size", "oversampling"), [(81, 1), (80, 1), (200, 2.5)])
def test_transform_of_an_image_matches_galsim(profile, size, oversampling):
    seen = galsim.Convolve(profile.shear(g1=0.05, g2=-0.08), galsim.Pixel(1))
    image = seen.drawImage(nx=size, ny=size, scale=1 / oversampling, method="no_pixel")
    psf = ShapeletPSF.from_image(7 * image.array, oversampling=oversampling)
    true = seen.drawKImage(nx=9, ny=9, scale=0.35).array / image.array.sum()
    true[4, 4] = 1
    k = 0.35 * np.arange(-4, 5)
    assert_allclose(psf.fourier(k, k), true, atol=5e-4)


def test_origin_is_the_middle_unless_the_image_is_off_centre(sky):
    near, far = (sky.stamp(0, 0, offset=offset) for offset in [(0.1, 0), (2.3, -1.2)])
    assert_allclose(ShapeletPSF.from_image(near)(X, Y), near, atol=1e-4)
    assert_allclose(ShapeletPSF.from_image(far)(X, Y), sky.stamp(0, 0), atol=1e-4)
    assert_allclose(ShapeletPSF.from_image(far, origin=(20, 20))(X, Y), far, atol=1e-4)


def test_components_and_transform_describe_the_same_function(varying):
    psf = varying.at(30, 400)
    y, x = np.mgrid[-60:60:0.5, -60:60:0.5]
    image = psf(x, y)
    assert_allclose(sum(part(x, y) for part in psf.components), image, atol=1e-14)
    assert sum(part.flux for part in psf.components) == pytest.approx(1)
    kx, ky = np.array([0, 0.4, -1.1]), np.array([0.7, -0.2])
    direct = np.exp(-1j * np.outer(ky, y[:, 0])) @ image
    direct = direct @ np.exp(-1j * np.outer(x[0], kx)) / 4
    assert_allclose(psf.fourier(kx, ky), direct, atol=1e-8)
    many = varying.fourier_at(kx, ky, np.full(40, 30), np.full(40, 400))
    assert_allclose(many[-1], direct, atol=1e-8)


def test_fwhm_and_radius_of_a_gaussian():
    psf = ShapeletPSF([[[3.0]]], [2.0])
    assert psf.fwhm == pytest.approx(2 * 2.35482, rel=1e-3)
    assert np.exp(-(psf.radius**2) / 8) == pytest.approx(2e-4, rel=0.05)


def test_small_large_and_scattered_inputs_agree(psf):
    psf.x_0, psf.y_0, psf.flux = 100.3, 99.6, 5
    y, x = np.mgrid[60:140, 60:140]
    image = psf(x, y)
    assert image.sum() == pytest.approx(5, rel=1e-4)
    box = np.s_[35:46, 33:42]
    assert_allclose(psf(x[box], y[box]), image[box], atol=1e-12)
    assert_allclose(psf(x[::13, 40], y[::13, 40]), image[::13, 40], atol=1e-12)
    assert psf(100, 101) == pytest.approx(image[41, 40])
    assert psf(1e200, 0) == 0
    assert np.isnan(psf([np.nan, 100], [100, 100])).tolist() == [True, False]
    assert psf([], []).shape == (0,)


@pytest.mark.parametrize("position", [(100.3, 250.8), (-900.2, 20.4)])
@pytest.mark.parametrize("step", [1, 0.14])
def test_derivatives_match_finite_differences(psf, position, step):
    y, x = np.mgrid[-5:5:step, -5:5:step] + np.round(position)[::-1, None, None]
    start = np.array([3.0, *position])
    for found, change in zip(
        psf.fit_deriv(x, y, *start), 1e-5 * np.eye(3), strict=True
    ):
        high, low = (psf.evaluate(x, y, *(start + s * change)) for s in (1, -1))
        assert_allclose(found, (high - low) / 2e-5, atol=1e-8)


def test_position_picks_the_local_shape(varying):
    model = varying.copy()
    model.x_0, model.y_0 = 400, 30
    assert_allclose(model(X + 400, Y + 30), varying.at(400, 30)(X, Y), atol=1e-13)
    assert np.abs(varying.at(400, 30)(X, Y) - varying.at(30, 400)(X, Y)).max() > 1e-3
    assert_array_equal(varying.at(1e4, 30)(X, Y), varying.at(1e6, 30)(X, Y))


def test_model_set(varying):
    stars = VaryingShapeletPSF._from_state(
        varying._get_state(), flux=[1, 2], x_0=[1, 3], y_0=[0, -2], n_models=2
    )
    images = stars(X, Y, model_set_axis=False)
    assert_allclose(images[1], 2 * varying.at(3, -2)(X - 3, Y + 2), atol=1e-13)


def test_copy_and_pickle(psf):
    psf.bounding_box = ((-3, 3), (-4, 4))
    psf.x_0.fixed = True
    for other in (psf.copy(), pickle.loads(pickle.dumps(psf))):
        assert_array_equal(other(X, Y), psf(X, Y))
        assert other.x_0.fixed
        other.flux = 2
        assert psf.flux == 1
    assert "orders=" in repr(psf)


def test_fit_with_units(constant):
    data = 30 * constant(X - 0.4, Y + 0.2) * u.Jy
    start = constant.copy()
    start.flux = 2e4 * u.mJy
    fitted = TRFLSQFitter()(start, X * u.pix, Y * u.pix, data)
    assert fitted.flux.quantity.to_value(u.Jy) == pytest.approx(30)
    assert fitted.x_0.value == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ShapeletPSF.from_image(np.zeros((9, 9))), "empty"),
        (lambda: ShapeletPSF.from_image(np.full((9, 9), np.nan)), "NaN"),
        (lambda: ShapeletPSF.from_image(np.ones(9)), "2-D"),
        (lambda: ShapeletPSF.from_image(np.eye(9), oversampling=0), "oversampling"),
        (lambda: ShapeletPSF([[[-1]]], [1]), "empty"),
        (lambda: ShapeletPSF([[[1]]], [0]), "betas"),
        (lambda: ShapeletPSF([[[1]]], [1, 2]), "each of the 2"),
        (lambda: ShapeletPSF([np.ones((2, 2))], [1]), "must be zero"),
        (lambda: ShapeletPSF([np.ones((42, 42))], [1]), "limit of 40"),
        (lambda: VaryingShapeletPSF([[[[1]]]], [1], (0, 0, 0, 1)), "field_bounds"),
        (lambda: VaryingShapeletPSF([[[[1]]]], [1], (0, 1, 0, 1)).at(np.nan, 0), "fin"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_noisy_image_warns(sky):
    noise = np.random.default_rng(0).normal(0, 5e-4, (41, 41))
    with pytest.warns(ShapeletsWarning, match="residuals"):
        ShapeletPSF.from_image(sky.stamp(0, 0) + noise)

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.io.fits import ImageHDU
from astropy.nddata import CCDData, Cutout2D, InverseVariance
from numpy.testing import assert_allclose
from scipy.ndimage import uniform_filter

from astropy_shapelets import (
    ConvolutionFitter,
    InputError,
    Shapelet2D,
    ShapeletsWarning,
    decompose,
    decompose_stamps,
)

BASIS = {"n_max": 4, "beta": 3.0, "center": (24.3, 22.6)}
DISC = galsim.Exponential(half_light_radius=3).shear(g1=0.15, g2=0.1)
SEEING = galsim.Moffat(3.5, fwhm=3).shear(g1=-0.05)
Y, X = np.mgrid[:48, :48]


def observe(profile, snr=np.inf):
    """Draw a profile at (24.2, 22.5), and return the image with its noise level."""
    image = profile.drawImage(
        nx=48, ny=48, scale=1, offset=(0.7, -1), dtype=float
    ).array
    sigma = np.linalg.norm(image) / snr
    return image + sigma * np.random.default_rng(3).normal(size=image.shape), sigma


@pytest.mark.parametrize("method", ["least_squares", "overlap"])
def test_a_sampled_model_gives_its_coefficients_back(scene, method):
    model = decompose(scene.sharp, **BASIS, method=method)
    assert type(model) is Shapelet2D
    assert_allclose(model.coefficients, scene.square, atol=1e-7)
    assert_allclose(model(scene.x, scene.y), scene.sharp, atol=1e-7)


def test_deconvolution_undoes_an_fft(scene):
    model = decompose(scene.image, **BASIS, psf=scene.psf)
    assert_allclose(model.coefficients, scene.square, atol=2e-6)


def test_the_pixel_is_counted_once():
    galaxy, psf = galsim.Gaussian(sigma=1.5), galsim.Gaussian(sigma=1.5)
    blurred = observe(galsim.Convolve(galaxy, psf))[0]
    optics = psf.drawImage(nx=25, ny=25, scale=1, method="no_pixel", dtype=float).array
    with_pixel = psf.drawImage(nx=25, ny=25, scale=1, dtype=float).array
    basis = {"n_max": 4, "beta": 1.5, "center": (24.2, 22.5)}
    for model, variance in [
        (decompose(observe(galaxy)[0], **basis), 2.25 + 1 / 12),
        (decompose(observe(galaxy)[0], **basis, integrate_pixels=True), 2.25),
        (decompose(blurred, **basis, psf=with_pixel), 2.25),
        (decompose(blurred, **basis, psf=optics, integrate_pixels=True), 2.25),
    ]:
        assert model.second_moments[0] == pytest.approx(variance, abs=2e-3)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_forms_and_scales_of_data(scene, scale):
    mask = scene.x == 25
    data = np.where(mask, 1e9, scene.sharp) * scale
    data[20, 20] = np.nan
    weight = InverseVariance(np.full(data.shape, (0.1 * scale) ** -2))
    model = decompose(CCDData(data, unit="Jy", mask=mask, uncertainty=weight), **BASIS)
    assert_allclose(model.coefficients.to_value(u.Jy) / scale, scene.square, atol=1e-8)
    assert model.stds["c0_1"] / scale == pytest.approx(0.11, abs=0.01)


def test_overlap_integrals_do_not_count_holes_as_dark(scene):
    model = decompose(scene.sharp, **BASIS, mask=scene.x == 24, method="overlap")
    assert_allclose(model.coefficients, scene.square, atol=1e-8)
    with pytest.warns(ShapeletsWarning, match="orthonormal"):
        decompose(scene.sharp[:, :28], **BASIS, method="overlap")


@pytest.mark.parametrize("method", ["least_squares", "overlap"])
def test_errors_match_monte_carlo(scene, method):
    rng = np.random.default_rng(0)
    error = 0.02 + 0.1 * (scene.x > 24)
    basis = BASIS | {"n_max": 1, "error": error, "method": method}
    fits = [decompose(rng.normal(0, error), **basis) for _ in range(250)]
    measured = np.cov([fit.parameters[3:] for fit in fits], rowvar=False)
    predicted = fits[0].cov_matrix.cov_matrix[3:, 3:]
    sigma = np.sqrt(np.diag(predicted))
    assert np.abs((measured - predicted) / np.outer(sigma, sigma)).max() < 0.3
    chi2 = np.mean([fit.meta["reduced_chi2"] for fit in fits])
    assert chi2 == pytest.approx(1, abs=0.01)


def test_the_centre_is_iterated_to_the_centroid(scene):
    model = decompose(scene.sharp, n_max=10, beta=3)
    total = scene.sharp.sum()
    centroid = [np.sum(axis * scene.sharp) / total for axis in (scene.x, scene.y)]
    assert_allclose([model.x_0.value, model.y_0.value], centroid, atol=1e-3)
    assert_allclose(model.centroid, [model.x_0.value, model.y_0.value], atol=1e-4)


def test_a_gaussian_gets_its_own_scale_and_the_lowest_order():
    image, sigma = observe(galsim.Gaussian(sigma=3), 100)
    model = decompose(image, error=sigma, integrate_pixels=True)
    assert model.n_max <= 2
    assert_allclose(model.parameters[:3], [24.2, 22.5, 3], atol=0.15)


def test_the_order_is_the_lowest_that_fits():
    orders = []
    for snr in (20, 200, 1000):
        image, sigma = observe(galsim.Convolve(DISC, SEEING), snr)
        model = decompose(image, error=sigma)
        near = np.hypot(X - 24.2, Y - 22.5) < 13
        assert np.mean(((image - model(X, Y)) / sigma)[near] ** 2) < 1.2
        orders.append(model.n_max)
    assert orders[0] < orders[1] < orders[2] < 20
    lower = decompose(image, error=sigma, n_max=model.n_max - 4)
    assert np.mean(((image - lower(X, Y)) / sigma)[near] ** 2) > 1.2


def test_automatic_deconvolution_with_unknown_noise():
    image, _ = observe(galsim.Convolve(DISC, SEEING), 500)
    model = decompose(1e-17 * image, psf=SEEING.drawImage(nx=41, ny=41, scale=1).array)
    assert model.flux / 1e-17 == pytest.approx(1, abs=0.04)
    assert model.meta["reduced_chi2"] == pytest.approx(1, abs=0.2)
    assert_allclose(model.centroid, [24.2, 22.5], atol=0.1)
    ours = galsim.Image(model(X, Y), scale=1).FindAdaptiveMom().observed_shape
    # The PSF would turn the major axis by 4 degrees.
    assert ours.beta.deg == pytest.approx(np.degrees(np.arctan2(0.1, 0.15)) / 2, abs=1)


def test_correlated_noise_does_not_inflate_the_order():
    rng, clean = np.random.default_rng(0), observe(galsim.Gaussian(sigma=3))[0]
    noise = 2e-3 * uniform_filter(rng.normal(size=(12, 48, 48)), (1, 2, 2), mode="wrap")
    assert max(decompose(clean + n, error=0.9e-3).n_max for n in noise) <= 4


def test_an_elliptical_basis_needs_fewer_terms():
    image, sigma = observe(galsim.Gaussian(sigma=2.5).shear(g1=0.2, g2=-0.3), 300)
    model = decompose(image, error=sigma, elliptical=True, integrate_pixels=True)
    assert_allclose([model.g1.value, model.g2.value], [0.2, -0.3], atol=0.015)
    assert model.n_max <= 2
    assert model.flux == pytest.approx(1, abs=0.02)
    assert decompose(image, error=sigma).n_max >= 6


def test_a_hot_pixel_or_a_large_frame_does_not_mislead():
    image, sigma = observe(DISC, 100)
    frame = np.random.default_rng(1).normal(0, sigma, (300, 400))
    frame[200:248, 50:98], frame[30, 300] = -image, 100
    model = decompose(frame, error=sigma, n_max=2)
    assert_allclose(model.parameters[:2], [74.2, 222.5], atol=0.3)
    assert model.flux < -0.8


def test_pure_noise_draws_a_warning():
    with pytest.warns(ShapeletsWarning, match="S/N"):
        decompose(np.random.default_rng(0).normal(size=(32, 32)), error=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_max": 10**9}, "limit of 40"),
        ({"n_max": 2.5}, "whole number"),
        ({"beta": 0}, "positive"),
        ({"beta": 1 * u.arcsec}, "pixels"),
        ({"center": (1, 2, 3)}, "two finite"),
        ({"center": (900, 900)}, "off the image"),
        ({"mask": True}, "masked"),
        ({"n_max": 20, "beta": 0.3}, "finer than the pixels"),
        ({"method": "overlap", "psf": np.ones((3, 3))}, "cannot take out a PSF"),
        ({"data": np.zeros((9, 9)), "center": None}, "zero everywhere"),
        ({"data": np.ones((3, 3)), "center": (1, 1)}, "9 good pixels"),
    ],
)
def test_bad_input(scene, change, message):
    with pytest.raises(InputError, match=message):
        decompose(**{"data": scene.sharp} | BASIS | change)


def test_cutouts_and_hdus_serve_as_images(scene):
    whole = Cutout2D(scene.sharp, (25, 23), scene.sharp.shape)
    start = Shapelet2D(4, **scene.place)
    for image in (whole, ImageHDU(scene.sharp)):
        found = [
            decompose(image, **BASIS).coefficients,
            decompose_stamps([image], **BASIS)[0],
            ConvolutionFitter(None)(start, scene.x, scene.y, image).coefficients,
        ]
        assert_allclose(found, [scene.square] * 3, atol=1e-7)

"""Noise terms against Monte Carlo, and the measurement of the noise."""

import galsim
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.utils import calc_total_error
from scipy.signal import correlate2d, fftconvolve

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    ShearEstimator,
    simulate_field,
)
from astropy_shapelets.shear.engine.holes import Holes
from astropy_shapelets.shear.engine.noise.coefficients import CoefficientNoise
from astropy_shapelets.shear.engine.projection import Sheet

KERNEL = np.outer([0.3, 1, 0.3], [0.5, 1, 0.2])
KERNEL /= np.linalg.norm(KERNEL)
ACF = correlate2d(KERNEL, KERNEL)
SIDE, STEP = 1440, 36


def filter_pixels(setup, pixels):
    """Filter an array as it is, with wrap-around and no mending."""
    terms = setup._constant_white_noise
    values = terms.deconvolution.apply(pixels, 0, 0)
    conversion = terms.deconvolution.conversion
    return Sheet(values, np.zeros(2), setup.band, conversion, np.eye(2))


def correlated(seed, shape, kernel=KERNEL):
    return fftconvolve(
        np.random.default_rng(seed).standard_normal(shape), kernel, "same"
    )


def on_grid(setup, pixels):
    """Return the coefficients at a grid of independent positions."""
    y, x = np.mgrid[STEP : SIDE - STEP : STEP, STEP : SIDE - STEP : STEP].reshape(2, -1)
    filtered = filter_pixels(setup, pixels.astype(np.float32))
    return filtered.project(x + 0.25, y - 0.5, 8)


def assert_covariance(samples, predicted):
    """Compare in the whitened basis, where each element has a known error."""
    white = np.linalg.solve(np.linalg.cholesky(predicted), samples.T)
    pulls = (np.cov(white) - np.eye(len(white))) * np.sqrt(
        len(samples) / (1 + np.eye(len(white)))
    )
    assert np.abs(pulls).max() < 4.5
    assert pulls.std() < 1.25


@pytest.mark.parametrize(
    "kernel", [np.ones((1, 1)), KERNEL], ids=["white", "correlated"]
)
def test_covariance_with_and_without_bad_columns(psf, kernel):
    setup = ShearEstimator(psf)._setup
    noise = CoefficientNoise(
        setup._constant_white_noise.deconvolution,
        setup.response,
        correlate2d(kernel, kernel),
    )
    kernels = noise.kernels(np.arange(-25.0, 26), 0.5).reshape(55, -1)[:45]
    covariance = kernels @ kernels.T
    rows = setup.response.rows[:, :45]
    assert_allclose(
        noise.variances[0], np.diag(rows @ covariance @ rows.T)[:-2], rtol=1e-3
    )

    bad = np.zeros((SIDE, SIDE), bool)
    bad[4:-4, STEP + 1 : -4 : STEP] = True
    holes = Holes(bad, setup.band, 3.5)
    x, y = np.array([STEP + 0.25]), np.array([STEP - 0.5])
    extra = holes.extra_covariance(x, y, noise)[0, :45, :45]
    clean, filled = [], []
    for seed in range(3):
        pixels = correlated(seed, bad.shape, kernel)
        clean.append(on_grid(setup, pixels))
        pixels[bad] = 0
        holes.repair(pixels)
        filled.append(on_grid(setup, pixels))
    clean, filled = np.vstack(clean) @ rows.T, np.vstack(filled) @ rows.T
    assert_covariance(clean, rows @ covariance @ rows.T)
    assert_covariance(filled, rows @ (covariance + extra) @ rows.T)
    # The same noise underlies both, so their difference is a sharper test.
    change = filled.T @ filled / len(clean) - clean.T @ clean / len(clean)
    scale = np.sqrt(np.diag(rows @ covariance @ rows.T))
    expected = rows @ extra @ rows.T / np.outer(scale, scale)
    error = np.sqrt(4 * expected.max() / len(clean))
    assert expected.max() > 5 * error
    assert_allclose(change / np.outer(scale, scale), expected, atol=3 * error)


def test_poisson_terms_match_the_pixel_sum_for_a_sheared_source(psf, draw, lumpy):
    setup = ShearEstimator(psf)._setup
    noise, response = setup._constant_white_noise, setup.response
    kernels = noise.kernels(np.arange(-32.0, 33), 0).reshape(55, -1)

    def covariance(galaxy):
        return (kernels * draw(galaxy, 65).ravel()) @ kernels.T

    change = (
        covariance(lumpy.shear(g1=0.01)) - covariance(lumpy.shear(g1=-0.01))
    ) / 0.02
    expected = response.shear_terms(covariance(lumpy))[0] - response.reduce(change)
    filtered = filter_pixels(setup, draw(lumpy, 97))
    light = filtered.project(np.array([48.0]), np.array([48.0]), 8)
    found = np.tensordot(light[0], noise.source_terms, 1)[0]
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def deep():
    return simulate_field((640, 640), seed=5, galaxy_magnitudes=(21, 27))


def test_faint_galaxies_are_not_taken_for_noise(deep):
    estimator = ShearEstimator(deep.psf_image(0, 0))
    white = np.random.default_rng(1).normal(0, 32, deep.data.shape)
    meta = estimator.measure(deep.noiseless + white).meta
    assert meta["noise_correlation"] == 0
    assert meta["noise_rms"] == pytest.approx(white.std(), rel=3e-3)


def test_measured_correlation_gives_the_response_of_the_true_one(deep, totals):
    data = deep.noiseless + 20 * correlated(2, deep.data.shape)
    tables = [
        ShearEstimator(deep.psf_image(0, 0), noise=noise).measure(data, error=20)
        for noise in ("auto", ACF, "white")
    ]
    auto, true, _ = (np.trace(totals(table)[1]) for table in tables)
    assert auto == pytest.approx(true, rel=0.02)
    assert len(tables[2]) > 1.3 * len(tables[0])
    assert tables[0].meta["noise_correlation"] == pytest.approx(
        (ACF[2, 3] + ACF[3, 2]) / 2, abs=0.01
    )


def test_an_error_that_disagrees_with_the_sky_is_reported_and_overruled(field):
    estimator = ShearEstimator(field.psf_image(0, 0))
    right = estimator.measure(field.data, error=32)
    with pytest.warns(
        ShapeletsWarning, match=r"disagrees with the sky.* 0\.(49|5)\d* times"
    ):
        wrong = estimator.measure(field.data, error=64)
    assert_allclose(wrong["r11"], right["r11"], atol=1e-3 * right["r11"].max())


@pytest.mark.parametrize("kind", ["model", "data", "clipped"])
def test_the_sources_share_of_an_error_map_is_split_from_the_skys(field, kind):
    error = {
        "model": field.error,
        "data": np.sqrt(1025 + field.data),
        "clipped": calc_total_error(
            field.data, np.full(field.data.shape, 1025**0.5), 1
        ),
    }[kind]
    psf = field.psf_image(0, 0)
    found = ShearEstimator(psf, noise="white").measure(field.data, error=error)
    told = ShearEstimator(psf, noise="white", gain=1).measure(
        field.data, error=1025**0.5
    )
    assert found.meta["inverse_gain"] == pytest.approx(1, abs=0.03)
    assert found["r11"].sum() == pytest.approx(told["r11"].sum(), rel=0.01)


@pytest.mark.parametrize("noise", ["white", "auto"])
def test_each_half_of_an_uneven_image_is_measured_at_its_own_depth(field, noise):
    unit = np.random.default_rng(3).standard_normal(field.data.shape)
    error = np.where(np.arange(420) < 210, 20.0, 60.0) * np.ones((380, 1))
    estimator = ShearEstimator(field.psf_image(0, 0), noise=noise)
    uneven = estimator.measure(field.noiseless + unit * error, error=error)
    assert uneven.meta["inverse_gain"] == 0
    for sigma, centre in [(20, 90), (60, 330)]:
        even = estimator.measure(field.noiseless + unit * sigma, error=sigma)
        a, b = (
            t[(np.abs(t["x"] - centre) < 90) & (t["snr"] > 5.5)] for t in (uneven, even)
        )
        assert len(a) > 15
        assert a["r11"].sum() == pytest.approx(
            b["r11"].sum(), rel=0.02 if noise == "auto" else 1e-3
        )


def test_an_image_without_noise_needs_an_error(psf, draw):
    image = draw(galsim.Gaussian(sigma=2, flux=500), 200)
    with pytest.warns(ShapeletsWarning, match="almost no noise"):
        assert len(ShearEstimator(psf).measure(image, error=1)) == 1
    with pytest.raises(InputError, match="pass error"):
        ShearEstimator(psf).measure(np.zeros((200, 200)))


def test_too_little_sky_falls_back_on_the_error(psf, draw, lumpy):
    image = draw(lumpy, 40) + np.random.default_rng(0).standard_normal((40, 40))
    with pytest.warns(ShapeletsWarning, match="too few to measure"):
        assert ShearEstimator(psf).measure(image, error=1).meta["noise_rms"] == 1
    with pytest.raises(InputError, match="too few to measure"):
        ShearEstimator(psf).measure(image)


def test_a_sky_left_in_is_reported(field):
    with pytest.warns(ShapeletsWarning, match="subtract the background"):
        ShearEstimator(field.psf_image(0, 0)).measure(field.data + 1000)


def test_an_unmasked_border_of_zeros_does_not_dilute_the_noise(field):
    table = ShearEstimator(field.psf_image(0, 0)).measure(np.pad(field.data, 40))
    assert table.meta["noise_rms"] == pytest.approx(1025**0.5, rel=0.01)


def test_the_wings_of_noiseless_galaxies_are_not_taken_for_noise(field, totals):
    psf = field.psf_image(0, 0)
    with pytest.warns(ShapeletsWarning, match="almost no noise"):
        table = ShearEstimator(psf).measure(field.noiseless, error=1e-3)
    expected = ShearEstimator(psf, noise="white").measure(field.noiseless, error=1e-3)
    assert_allclose(np.diag(totals(table)[1]), np.diag(totals(expected)[1]), rtol=1e-3)


def test_the_gain_allows_for_resampling(field):
    """Resampling that conserves flux lowers the Poisson variance of each pixel."""
    kernel = KERNEL / KERNEL.sum()
    variance = fftconvolve(field.error**2, kernel**2, "same")
    data = field.noiseless + fftconvolve(field.data - field.noiseless, kernel, "same")
    psf, sky = field.psf_image(0, 0), np.sqrt(1025 * (kernel**2).sum())
    from_map = ShearEstimator(psf, noise=ACF).measure(data, error=np.sqrt(variance))
    from_gain = ShearEstimator(psf, noise=ACF, gain=1).measure(data, error=sky)
    assert from_gain.meta["inverse_gain"] == pytest.approx((kernel**2).sum())
    assert from_gain["r11"].sum() == pytest.approx(from_map["r11"].sum(), rel=0.005)

"""The coefficients and every analytic derivative, against independent calculations."""

import galsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropy_shapelets import ShearEstimator
from astropy_shapelets.core.basis import basis_2d
from astropy_shapelets.imaging.exposure import Exposure
from astropy_shapelets.imaging.tiles import Tile
from astropy_shapelets.shear.engine.filtering import filter_tile
from astropy_shapelets.shear.engine.noise.image import ImageNoise
from astropy_shapelets.shear.engine.peaks import find_peaks
from astropy_shapelets.shear.engine.projection import measure_at, variables_at_peaks

NOISELESS = ImageNoise(1.0, 1.0, np.ones((1, 1)), noiseless=True)


@pytest.fixture(autouse=True)
def _double_precision(monkeypatch):
    """Keep rounding out of the finite differences."""
    monkeypatch.setattr(
        "astropy_shapelets.shear.engine.filtering._SINGLE_PRECISION_RANGE", 0
    )


def filtered(estimator, image, stretch=None):
    stretch = np.eye(2) if stretch is None else stretch
    exposure, tile = Exposure(image, error=1.0), Tile.whole(image.shape)
    return filter_tile(estimator._setup, exposure, NOISELESS, tile, stretch)


def scan(estimator, image, stretch=None):
    return find_peaks(filtered(estimator, image, stretch))


def features(estimator, image):
    tile = filtered(estimator, image)
    (_, variables, _), *_ = variables_at_peaks(tile, find_peaks(tile))
    return [part.sum(-1) for part in estimator._features(variables).separate()]


@pytest.mark.parametrize("distortion", [(0, 0), (0.08, -0.05)])
def test_coefficients_equal_those_of_the_unconvolved_galaxy(
    psf, draw, lumpy, distortion
):
    estimator = ShearEstimator(psf)
    stretch = galsim.Shear(g1=distortion[0], g2=distortion[1]).getMatrix()
    found = scan(estimator, draw(lumpy), stretch)
    fine = lumpy.drawImage(nx=240, ny=240, scale=0.25, method="no_pixel", dtype=float)
    y, x = (np.indices((240, 240)) - 119.5) / 4 + 47.5
    offsets = np.tensordot(stretch, [x - found.x[0], y - found.y[0]], 1)
    direct = (basis_2d(*offsets, 8, estimator.beta) * fine.array).sum((1, 2))
    assert len(found.x) == 1
    assert_allclose(found.coefficients[0], direct, atol=2e-4 * direct[0])
    assert_allclose(direct[1:3], 0, atol=1e-4 * direct[0])


@pytest.mark.parametrize(
    ("flux", "size", "options"),
    [
        (0.6, 1.0, {}),  # on the S/N ramp
        (5.0, 0.25, {}),  # on the ramp that removes bright stars
        (4.0, 2.2, {}),  # on the curvature ramp
        (1.0, 1.0, {"size_min": 0.45, "snr_min": 8}),
        (1.0, 1.0, {"n_max": 2}),
        (1.0, 1.0, {"n_max": 8}),
    ],
)
def test_each_feature_responds_as_really_sheared_images_do(
    psf, draw, lumpy, flux, size, options
):
    estimator = ShearEstimator(psf, **options)
    galaxy = lumpy.dilate(size) * flux
    response = features(estimator, draw(galaxy))[1]
    assert np.abs(response).max() > 1e-3
    for j, name in enumerate(["g1", "g2"]):
        plus, minus = (
            features(estimator, draw(galaxy.shear(**{name: g})))[0]
            for g in (3e-3, -3e-3)
        )
        assert_allclose(
            response[..., j], (plus - minus) / 6e-3, atol=2e-3 * np.abs(response).max()
        )


def test_a_blend_responds_as_really_sheared_images_do(psf, draw, lumpy):
    estimator = ShearEstimator(psf)
    blend = lumpy + lumpy.rotate(70 * galsim.degrees).shift(10.5, 7) * 1.5
    assert len(scan(estimator, draw(blend)).x) == 2
    response = features(estimator, draw(blend))[1]
    plus, minus = (
        features(estimator, draw(blend.shear(g2=g)))[0] for g in (1e-3, -1e-3)
    )
    assert_allclose(
        response[..., 1], (plus - minus) / 2e-3, atol=3e-3 * np.abs(response).max()
    )


def test_a_shallow_peak_on_a_neighbours_flank_is_found(psf, draw):
    estimator = ShearEstimator(psf)
    for separation in np.arange(9.0, 11.0, 0.05):
        pair = galsim.Gaussian(sigma=1, flux=3000) + galsim.Gaussian(
            sigma=1, flux=1000
        ).shift(separation, 0)
        # The smoothed image is a sum of two Gaussians, whose peaks are easy to count.
        x = np.arange(-1, separation + 1, 1e-3)
        variance = 1 + estimator.beta**2
        profile = 3 * np.exp(-(x**2) / 2 / variance) + np.exp(
            -((x - separation) ** 2) / 2 / variance
        )
        if np.sum(np.diff(np.sign(np.diff(profile))) < 0) == 2:
            break
    pair = galsim.Gaussian(sigma=1, flux=3000) + galsim.Gaussian(
        sigma=1, flux=1000
    ).shift(separation + 0.05, 0)
    for angle in (0, 20, 45):
        assert len(scan(estimator, draw(pair.rotate(angle * galsim.degrees))).x) == 2


def test_the_noise_term_is_the_second_derivative_along_the_noise(psf, draw, lumpy):
    """Perturb the pixels, find the peak afresh, and difference the features twice."""
    estimator = ShearEstimator(psf)
    setup, image = estimator._setup, draw(lumpy * 0.7)
    bump = draw(
        galsim.Gaussian(sigma=0.7, flux=0.5).shift(3, -2)
        - galsim.Gaussian(sigma=1, flux=0.4).shift(-2.5, 1)
    )
    tile = filtered(estimator, image)
    centre = find_peaks(tile)
    (epsilon,) = measure_at(filtered(estimator, bump), centre.x, centre.y).coefficients
    epsilon = np.pad(epsilon, (0, 10))
    term = setup.response.reduce(np.outer(epsilon, epsilon))
    terms = np.stack([0 * term, 0 * term, term])[None]
    sigma = np.sqrt(tile.terms.variances).T
    variables, _ = setup.response.variables(centre.coefficients, terms, sigma)
    corrected = estimator._features(variables).separate().e[..., 0]

    plain, plus, minus = (features(estimator, image + s * bump)[0] for s in (0, 1, -1))
    expected = (plus + minus) / 2 - plain
    assert_allclose(plain - corrected, expected, atol=0.01 * np.abs(expected).max())

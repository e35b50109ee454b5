"""A short version of the bias table, for faint galaxies.

Each scene is drawn at +g and -g, with g so small that nothing curves, and each noise
image is both added and subtracted. That cancels most of the noise.
"""

import numpy as np
import pytest

from astropy_shapelets import (
    ShearEstimator,
    SimulatedPSF,
    draw_population,
    render_population,
)
from astropy_shapelets.shear.engine.filtering import FilteredTile

SHAPE, G, SIGMA = (512, 512), 0.004, 32.0


def scenes(psf_shear, shears):
    psf = SimulatedPSF(3.5, psf_shear)
    population = draw_population(
        SHAPE,
        seed=2,
        spacing=28,
        margin=-4,
        star_density=0,
        galaxy_magnitudes=(23, 25),
    )
    # Their places are not sheared, so the galaxies must not overlap.
    population["half_light_radius"] = population["half_light_radius"].clip(max=2.5)
    estimator = ShearEstimator(psf.image(0, 0), noise="white")
    return [
        (estimator, render_population(population, SHAPE, psf=psf, shear=(g, 0))[0])
        for g in shears
    ]


@pytest.fixture(scope="module")
def images():
    """A scene at +g and -g, and at +g under a PSF turned by 90 degrees."""
    return scenes((0.08, 0), (G, -G)) + scenes((-0.08, 0), (G,))


def sums(estimator, image, n_seeds):
    """Return sum(e1) and sum(r11) for each seed, over both signs of its noise."""
    found = np.zeros((2, n_seeds))
    for seed in range(n_seeds):
        noise = np.random.default_rng(seed).normal(0, SIGMA, SHAPE)
        for data in (image + noise, image - noise):
            table = estimator.measure(data, error=SIGMA)
            found[:, seed] += table["e1"].sum(), table["r11"].sum()
    return found


def ratio(top, bottom):
    value = top.sum() / bottom.sum()
    return value, (top - value * bottom).std(ddof=1) / bottom.mean() / np.sqrt(len(top))


def biases(images, n_seeds):
    plus, minus, turned = (sums(*each, n_seeds) for each in images)
    slope, slope_error = ratio(plus[0] - minus[0], G * (plus[1] + minus[1]))
    return slope - 1, slope_error, *ratio(plus[0] - turned[0], plus[1] + turned[1])


def test_no_bias(images):
    m, m_error, c, c_error = biases(images, 70)
    assert abs(m) < 3 * m_error < 0.01
    assert abs(c) < 3 * c_error < 1e-3


def test_the_same_check_fails_without_the_noise_correction(images, monkeypatch):
    corrected = FilteredTile._noise_terms
    monkeypatch.setattr(
        FilteredTile, "_noise_terms", lambda *args: [0 * a for a in corrected(*args)]
    )
    m, m_error, c, c_error = biases(images, 8)
    assert abs(m) > max(5 * m_error, 0.05)
    assert abs(c) > 3 * c_error

"""A short version of the bias table: faint galaxies, +-g pairs with the same noise."""

import numpy as np
import pytest

from astropy_shapelets import (
    ShearEstimator,
    SimulatedPSF,
    draw_population,
    render_population,
)
from astropy_shapelets.shear.engine import projection

SHAPE, G, SIGMA = (512, 512), 0.02, 32.0


def scenes(psf_shear):
    psf = SimulatedPSF(3.5, psf_shear)
    population = draw_population(
        SHAPE,
        seed=2,
        spacing=28,
        margin=-4,
        star_density=0,
        galaxy_magnitudes=(23, 25.5),
    )
    images = [
        render_population(population, SHAPE, psf=psf, shear=(g, 0))[0] for g in (G, -G)
    ]
    return ShearEstimator(psf.image(0, 0), noise="white"), images


@pytest.fixture(scope="module")
def twins():
    """A scene, and the same under a PSF turned by 90 degrees."""
    return scenes((0.08, 0)), scenes((-0.08, 0))


def sums(estimator, images, seeds):
    """Return sum(e1) and sum(r11), indexed [seed, sign of g]."""
    noises = [np.random.default_rng(seed).normal(0, SIGMA, SHAPE) for seed in seeds]
    tables = [
        [estimator.measure(i + noise, error=SIGMA) for i in images] for noise in noises
    ]
    return (
        np.array([[t[c].sum() for t in pair] for pair in tables]) for c in ("e1", "r11")
    )


def ratio(top, bottom):
    value = top.sum() / bottom.sum()
    return value, (top - value * bottom).std(ddof=1) / bottom.mean() / np.sqrt(len(top))


def biases(twins, n_seeds):
    e, r = sums(*twins[0], range(n_seeds))
    slope, slope_error = ratio(e[:, 0] - e[:, 1], G * r.sum(1))
    turned_e, turned_r = sums(*twins[1], range(n_seeds))
    return slope - 1, slope_error, *ratio((e - turned_e).sum(1), (r + turned_r).sum(1))


def test_no_bias(twins):
    m, m_error, c, c_error = biases(twins, 60)
    assert abs(m) < 3 * m_error < 0.06
    assert abs(c) < 3 * c_error < 2e-3


def test_the_same_check_fails_without_the_noise_correction(twins, monkeypatch):
    corrected = projection._noise_terms
    monkeypatch.setattr(projection, "_noise_terms", lambda *args: 0 * corrected(*args))
    m, m_error, c, c_error = biases(twins, 15)
    assert abs(m) > max(5 * m_error, 0.1)
    assert abs(c) > 3 * c_error

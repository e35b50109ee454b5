"""Each null test passes on random shapes, and fails on the pattern it looks for."""

import numpy as np
import pytest

from astropy_shapelets.checks import nulls
from astropy_shapelets.checks.correlations import check_correlations
from astropy_shapelets.checks.stars import Stars

SIDE, COUNT = 2000, 8000
STARS = np.random.default_rng(0).uniform(0, SIDE, (150, 2))


def psf_shear(position):
    return 0.05 * np.exp(4j * position[:, 0] / SIDE)


def around_stars(position):
    offsets = (position[:, None] - STARS[:30]) @ [1, 1j]
    return (-np.exp(2j * np.angle(offsets)) * (np.abs(offsets) < 120)).sum(1)


def failures(seed, pattern=lambda position, snr: 0, star_error=0.0):
    rng = np.random.default_rng(seed)
    position, snr = rng.uniform(0, SIDE, (COUNT, 2)), rng.uniform(5, 30, COUNT)
    response = rng.gamma(3, size=COUNT)
    e = response * (rng.normal(0, 0.25, (COUNT, 2)) @ [1, 1j] + pattern(position, snr))
    mean = e.sum() / response.sum()
    galaxies = nulls.Galaxies(
        position, snr, e - mean * response, response, mean, 3, SIDE
    )
    sigma, g = np.full(len(STARS), 0.004), psf_shear(STARS)
    stars = Stars(STARS, np.zeros((len(STARS), 3)), sigma, sigma)
    dg = rng.normal(0, 0.004, (len(STARS), 2)) @ [1, 1j] + star_error * g
    fields = {"g": g, "dg": dg, "q": g * rng.normal(0, 0.01, len(STARS))}
    checks = [
        nulls.check_leakage(galaxies, psf_shear(position)),
        nulls.check_pixel_axes(galaxies),
        nulls.check_strips(galaxies, (0, 0)),
        nulls.check_around_stars(galaxies, STARS),
        *check_correlations(stars, fields, galaxies, (SIDE, SIDE)),
    ]
    assert all(np.isfinite(check.value) for check in checks)
    return {check.name: check.where for check in checks if not check.passed}


def test_random_shapes_under_a_steady_shear_seldom_fail():
    alarms = [failures(seed, lambda position, snr: 0.05) for seed in range(60)]
    assert sum(map(bool, alarms)) <= 2


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ({"shear_vs_psf", "tau0"}, lambda p, snr: 0.6 * psf_shear(p)),
        ({"shear_vs_pixel_axes"}, lambda p, snr: 0.07 * (snr < 17)),
        ({"shear_in_strips"}, lambda p, snr: 0.2 * (p[:, 1] // 48 == 10)),
        ({"shear_around_stars"}, lambda p, snr: 0.05 * around_stars(p)),
    ],
)
def test_a_pattern_fails_its_test(names, pattern):
    found = failures(1, pattern)
    assert names <= set(found)
    assert found.get("shear_in_strips", "y 480 to 528") == "y 480 to 528"


def test_a_coherent_error_of_the_psf_fails_the_rho_statistics():
    assert {"rho1", "rho2"} <= set(failures(1, star_error=0.3))

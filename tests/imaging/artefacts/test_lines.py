"""Trails, spikes and halos go; thin galaxies and rows of galaxies stay."""

import galsim
import numpy as np
import pytest
from scipy import ndimage

from astropy_shapelets.imaging.artefacts.lines.radon import strong_segments
from astropy_shapelets.imaging.artefacts.reasons import MaskReason
from astropy_shapelets.simulate.artefacts import draw_bright_star, draw_trail

SHAPE = (600, 600)


def blurred(image):
    return np.abs(ndimage.gaussian_filter(image, 1.5))


def galaxy(radius, q, flux, angle, x=235.0, y=245.0):
    disc = galsim.Exponential(half_light_radius=radius, flux=flux)
    disc = disc.shear(q=q, beta=angle * galsim.degrees)
    seen = galsim.Convolve(disc, galsim.Gaussian(fwhm=3.7))
    offset = (x - 299.5, y - 299.5)
    return seen.drawImage(nx=600, ny=600, scale=1, offset=offset, dtype=float).array


@pytest.mark.parametrize("rise", [(127, 0), (127, 50), (127, -127), (-30, 127)])
def test_the_fast_sums_find_a_segment_where_it_is(rise):
    image = np.zeros((256, 256), np.float32)
    start = np.array([128, 128])
    x, y = np.rint(np.linspace(start, start + rise, 128)).astype(int).T
    image[y, x] = -1
    found = strong_segments(image, (128,), 5)
    best = found[found[:, 4].argmin()]
    assert best[4] < -0.7 * np.sqrt(128)
    assert np.abs(best[:4] - [*start, *start + rise]).max() <= 1


@pytest.mark.parametrize(
    ("angle", "height", "fwhm"),
    [(0.7, 3, 4), (33, 0.6, 4), (45, 8, 3), (100, 2, 18), (152, -2, 4)],
)
def test_a_steady_trail_is_subtracted_and_costs_no_area(field, angle, height, fwhm):
    trail = draw_trail(SHAPE, 280, 330, angle, height=height, fwhm=fwhm)
    reasons, counts, residual = field.search(trail)
    assert counts["trails"] == 1 and np.mean(reasons > 0) < 0.003
    assert np.sqrt(np.mean(blurred(residual)[trail / height > 0.5] ** 2)) < 0.15


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"height": 1e4}, lambda x: 1),
        ({"height": 50, "fwhm": 20}, lambda x: 1),
        ({"height": 5, "length": 130}, lambda x: 1),
        ({"height": 6}, lambda x: x % 70 < 45),
        ({"height": 8}, lambda x: np.exp(-(((x - 300) / 170) ** 2))),
        ({"height": 5}, lambda x: 1 + 0.4 * np.sin(x / 3)),
    ],
    ids=["bright", "wide", "short", "dashed", "flaring", "flickering"],
)
def test_any_other_trail_is_masked(field, options, pattern):
    trail = draw_trail(SHAPE, 300, 300, 25, **options) * pattern(np.arange(600))
    reasons, _, residual = field.search(trail)
    assert (reasons[trail > 1] & MaskReason.TRAIL).all()
    assert blurred(residual).max() < 0.5
    assert np.mean(reasons > 0) < 3 * np.mean(trail > 0.05)


def test_trails_that_cross_or_end_are_all_found(field):
    trails = (
        draw_trail(SHAPE, 300, 300, 60, height=2)
        + draw_trail(SHAPE, 250, 250, 170, height=4, length=380)
        + draw_trail(SHAPE, 400, 200, 115, height=40)
    )
    _, counts, residual = field.search(trails)
    assert counts["trails"] == 3 and blurred(residual).max() < 0.6


@pytest.mark.parametrize(
    ("radius", "q", "flux", "angle"),
    [(6, 0.05, 3e5, 0), (10, 0.05, 2e4, 30), (8, 0.04, 1500, 90), (20, 0.3, 2e6, 70)],
)
def test_a_thin_galaxy_is_left_alone(field, radius, q, flux, angle):
    light = galaxy(radius, q, flux, angle)
    reasons, _, residual = field.search(light)
    assert not reasons.any()
    np.testing.assert_allclose(residual, light, atol=1e-6)


def test_a_row_of_galaxies_is_no_trail(field):
    points, rng = np.zeros(SHAPE), np.random.default_rng(1)
    x = np.arange(15, 590, 28)
    points[(200 + 0.3 * x).astype(int), x] = 10 ** rng.uniform(2, 3.5, len(x))
    assert field.search(ndimage.gaussian_filter(points, 3))[1]["trails"] == 0


@pytest.mark.parametrize(
    ("spikes", "options"),
    [
        ([20, 110, 200, 290], {}),
        ([5, 65, 125, 185, 245, 305], {"saturation": 2000, "height": 1e6}),
        ([80, 200, 320], {"halo_radius": 0, "spike_length": 90, "height": 3e3}),
        ([], {"halo_radius": 60}),
    ],
)
@pytest.mark.parametrize("core_masked", [False, True])
def test_spikes_and_halos_are_masked(field, spikes, options, core_masked):
    star = draw_bright_star(SHAPE, 310.3, 280.8, fwhm=3.7, spikes=spikes, **options)
    mask = ndimage.maximum_filter(star > 1500, 5) & core_masked
    reasons, counts, residual = field.search(star, mask=mask)
    assert (counts["halos"], counts["spikes"]) == (1, len(spikes))
    assert reasons[281, 310] & MaskReason.HALO and blurred(residual).max() < 0.9
    assert np.mean(reasons > 0) < 2 * np.mean(star > 0.05)


def test_the_spike_of_a_star_beyond_the_edge_is_masked(field):
    star = draw_bright_star(
        SHAPE, -40, 200, spikes=[25, 205], spike_length=250, halo_radius=0
    )
    reasons = field.search(star)[0]
    assert reasons[star > 1].all() and np.mean(reasons > 0) < 0.03

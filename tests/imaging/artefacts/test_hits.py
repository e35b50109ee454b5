"""Whatever is sharper than the PSF is masked, and nothing that came through it."""

import numpy as np
import pytest
from scipy import ndimage

from astropy_shapelets.imaging.artefacts.reasons import MaskReason
from astropy_shapelets.simulate.artefacts import draw_cosmic_rays, draw_hot_pixels

SHAPE = (600, 600)


def highest_left(residual):
    """Return the S/N of the brightest thing that the cleaning left."""
    return np.abs(ndimage.gaussian_filter(residual, 2)).max() * 4 * np.sqrt(np.pi)


@pytest.mark.parametrize("name", ["seeing", "wide", "space", "undersampled"])
@pytest.mark.parametrize("wrong", [0.9, 1.1 * 1.12, 1.7])
def test_no_star_or_galaxy_is_masked_even_with_a_wrong_psf(make_field, name, wrong):
    reasons, counts, residual = make_field(name).search(wrong=wrong)
    assert not reasons.any() and not any(counts.values()) and not residual.any()


def test_the_photon_noise_of_sources_on_a_dark_sky_is_no_hit(make_field):
    field, sky = make_field("wide"), 10
    counts = np.random.default_rng(1).poisson(field.light.clip(0) * sky**0.5 + sky)
    reasons = field._replace(image=(counts - sky) / sky**0.5).search()[0]
    # So few photons have a long tail, which may cost a lone pixel here and there.
    assert np.count_nonzero(reasons) < 12 and reasons.max() <= MaskReason.HOT_PIXEL


def test_hot_and_cold_pixels_are_masked_singly_and_named(field):
    hot = draw_hot_pixels(SHAPE, 100, seed=1, heights=(12, 1e6)) * (field.light < 1)
    cold = draw_hot_pixels(SHAPE, 50, seed=2, heights=(10, 1e3)) * (field.light < 1)
    cold[ndimage.maximum_filter(hot, 5) > 0] = 0
    reasons, counts, _ = field.search(hot - cold)
    assert reasons[hot > 0].all() and (reasons[cold > 0] == MaskReason.COLD_PIXEL).all()
    assert np.mean(reasons[hot > 0] == MaskReason.HOT_PIXEL) > 0.85
    assert counts["cold_pixels"] == np.count_nonzero(cold)
    assert np.count_nonzero(reasons) < 1.2 * np.count_nonzero(hot + cold)


def test_a_dead_pixel_on_a_star_costs_that_pixel_alone(field):
    peak = np.unravel_index(field.light.argmax(), SHAPE)
    dead = np.zeros(SHAPE)
    dead[peak] = -field.image[peak]
    reasons = field.search(dead)[0]
    assert reasons[peak] == MaskReason.COLD_PIXEL and np.count_nonzero(reasons) == 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("seeing", {}),
        ("seeing", {"length": 30, "wander": 0.4}),
        ("seeing", {"blur": 0.6, "heights": (50, 3000)}),
        ("wide", {"blur": 1.0, "heights": (200, 3000)}),
        ("space", {"heights": (30, 1000)}),
        ("undersampled", {"heights": (200, 3000)}),
    ],
)
def test_cosmic_rays_are_masked_whole(make_field, name, options):
    field = make_field(name)
    rays = draw_cosmic_rays(SHAPE, 60, seed=3, **options)
    reasons, counts, residual = field.search(rays)
    on_sky = ~ndimage.maximum_filter(field.light > 2, 7)
    assert highest_left(rays * on_sky) > 50
    # The estimators give no weight below 5.
    assert highest_left(residual * on_sky) < 5
    assert counts["cosmic_rays"] > 35
    # Among so many hits, a few of the noise's highest pixels are taken too.
    assert np.count_nonzero(reasons[~ndimage.maximum_filter(rays > 1, 11)]) < 60


def test_the_ripples_of_resampled_hits_are_masked_with_them(field):
    hot = draw_hot_pixels(SHAPE, 60, seed=5, heights=(100, 3000))
    hits = ndimage.shift(hot, (0.4, 0.5), order=3)
    _, counts, residual = field.search(hits)
    assert counts["cosmic_rays"] > 55 and counts["cold_pixels"] < 3
    assert np.abs(residual[field.light < 0.1]).max() < 8


def test_hits_are_judged_by_the_local_error_and_found_beside_masks(field):
    error = np.where(np.arange(600) < 300, 1.0, 6.0) * np.ones((600, 1))
    noisier = np.random.default_rng(6).normal(size=SHAPE) * np.sqrt(error**2 - 1)
    mask = np.zeros(SHAPE, bool)
    mask[:, ::50] = True
    hot = np.zeros(SHAPE)
    beside = np.s_[30::60, 1::50]
    hot[beside] = 25 * error[beside] * (field.light[beside] < 1)
    reasons = field.search(noisier + hot, error=error, mask=mask)[0]
    found = reasons > MaskReason.INPUT
    assert found[hot > 0].all() and found.sum() < 1.2 * np.count_nonzero(hot)
    assert (reasons[mask] == MaskReason.INPUT).all()


def test_only_the_kinds_that_were_asked_for_are_masked(field):
    extra = draw_hot_pixels(SHAPE, 30, seed=1) + draw_cosmic_rays(SHAPE, 30, seed=1)
    reasons = field.search(extra, kinds=["cosmic_rays"])[0]
    assert set(np.unique(reasons)) == {0, MaskReason.COSMIC_RAY}

"""The search as a whole: odd images, large ones, and the record of the reasons."""

import numpy as np
import pytest

from astropy_shapelets import MaskReason, draw_cosmic_rays, draw_trail
from astropy_shapelets.imaging.artefacts.search import KINDS, ArtefactSearch
from astropy_shapelets.imaging.exposure import Exposure


def search(image, threads=1, **options):
    exposure = Exposure(image, **{"error": 1.0} | options)
    found = ArtefactSearch(exposure, KINDS, threads)
    finding = found.given_psf(3.3, 3.6)
    return finding.artefacts, finding.apply(found.exposure)


@pytest.mark.parametrize("shape", [(1, 1), (3, 500), (500, 2), (17, 23), (90, 1300)])
def test_any_shape_of_blank_sky_is_left_alone(shape):
    image = np.random.default_rng(1).normal(size=shape)
    for pixels in image, 0 * image:
        artefacts, cleaned = search(pixels)
        assert not artefacts
        np.testing.assert_array_equal(cleaned.read().data, pixels)


def test_a_simulation_without_noise_is_left_alone(field):
    artefacts, cleaned = search(field.light)
    assert not artefacts
    np.testing.assert_array_equal(cleaned.read().data, field.light)


def test_a_mostly_masked_image_is_searched_where_it_can_be(field):
    image = np.full((600, 1300), np.nan)
    image[100:400, 900:1200] = field.image[:300, :300]
    image[250, 1000] += 100
    spots = search(image, error=np.ones(image.shape))[0].spots
    assert (spots.x.tolist(), spots.y.tolist()) == ([1000], [250])


def test_tiles_threads_and_units_do_not_change_the_mask(field, monkeypatch):
    shape = field.image.shape
    image = field.image + draw_cosmic_rays(shape, 100, seed=1, heights=(30, 300))
    image += draw_trail(shape, 300, 300, 70, height=30)
    artefacts, cleaned = search(image)
    whole = cleaned.read().bad
    np.testing.assert_array_equal(artefacts.reasons(np.s_[:, :]) > 0, whole)
    for region in np.s_[7:300, 13:222], np.s_[::50, 3::7], np.s_[5:5, :]:
        np.testing.assert_array_equal(cleaned.read(region).bad, whole[region])
        np.testing.assert_array_equal(artefacts.reasons(region) > 0, whole[region])
    monkeypatch.setattr("astropy_shapelets.imaging.tiles.TILE_SIDE", 208)
    tiled, cleaned = search(1e-25 * image, threads=2, error=1e-25)
    # Each tile measures its own noise, so a pixel on the threshold may go either way.
    assert np.sum(cleaned.read().bad != whole) < 0.01 * whole.sum()
    rays = artefacts.count(MaskReason.COSMIC_RAY)
    assert tiled.count(MaskReason.COSMIC_RAY) == pytest.approx(rays, abs=2)

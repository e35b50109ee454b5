"""A mask that flags the sources is noticed, and one that flags defects is not."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    measure_image,
    read_image,
    simulate_field,
)
from astropy_shapelets.imaging.exposure import Exposure
from astropy_shapelets.imaging.masks import find_masked_sources


@pytest.fixture(scope="module")
def field():
    return simulate_field((400, 400), seed=2, star_density=20)


@pytest.fixture(scope="module")
def detections(field):
    return ndimage.binary_dilation(ndimage.gaussian_filter(field.data, 1) > field.error)


def test_the_bit_that_marks_detections_is_named(field, detections):
    flags = 64 * detections.astype("i2")
    flags[:, 100] |= 1
    with pytest.raises(InputError, match=r"no stars are left.*--mask-bits '~64'"):
        measure_image(field.data, mask=flags)


def test_a_reader_notices_before_it_blanks_the_pixels(field, detections, tmp_path):
    fits.writeto(tmp_path / "a.fits", field.data)
    fits.writeto(tmp_path / "mask.fits", detections.astype("u1"))
    with pytest.warns(ShapeletsWarning, match="mask covers .* bright sources"):
        read_image(tmp_path / "a.fits", mask=tmp_path / "mask.fits")


def test_masks_of_defects_pass(field):
    rng = np.random.default_rng(0)
    rays = ndimage.binary_dilation(rng.random((400, 400)) < 0.004, np.ones((2, 3)))
    bright = ndimage.binary_dilation(field.data > 100 * field.error, iterations=6)
    most = np.broadcast_to(np.arange(400) > 40, (400, 400))
    for mask in (rays, bright, most, rays | bright):
        data = field.data + 50 * field.error * rays * mask
        assert find_masked_sources(Exposure(data, mask=mask)) is None

"""The drawn artefacts have the sizes, directions and spectra that were asked for."""

import numpy as np
import pytest
from scipy import ndimage

from astropy_shapelets import InputError
from astropy_shapelets.simulate.artefacts import (
    draw_bright_star,
    draw_cosmic_rays,
    draw_hot_pixels,
    draw_stripes,
    draw_trail,
)

SHAPE = (300, 400)


def test_hot_pixels_span_their_range():
    image = draw_hot_pixels(SHAPE, 60, seed=1, heights=(5, 50))
    heights = image[image > 0]
    assert len(heights) == 60
    assert 5 < heights.min() < 7 and 35 < heights.max() < 50


def test_tracks_are_unbroken_and_blurring_keeps_their_charge():
    options = {"seed": 2, "length": 10, "wander": 0.5}
    sharp = draw_cosmic_rays(SHAPE, 12, **options)
    blurred = draw_cosmic_rays(SHAPE, 12, blur=0.8, **options)
    assert 10 <= ndimage.label(sharp, np.ones((3, 3)))[1] <= 12  # Two may touch.
    assert blurred.sum() == pytest.approx(sharp.sum())
    assert blurred.max() < 0.7 * sharp.max()


def test_a_trail_runs_anticlockwise_and_ends():
    image = draw_trail(SHAPE, 200, 150, 45, height=2, length=100)
    assert image[170, 220] == pytest.approx(2)
    assert image[130, 220] < 1e-9 and image[200, 250] < 1e-9


def test_a_star_has_its_width_spikes_and_flat_top():
    bare = draw_bright_star(SHAPE, 200, 150, spikes=(), halo_radius=0)
    assert bare[150, 202] == pytest.approx(bare.max() / 2)
    star = draw_bright_star(SHAPE, 200, 150, spikes=[90], saturation=1e3)
    assert star.max() == 1e3
    assert star[250, 200] - star[50, 200] == pytest.approx(1.5**2, rel=0.01)


def test_stripes_have_their_direction_parts_and_spectrum():
    image = draw_stripes(SHAPE, seed=3, angle=90, amplifiers=2, rms=0.5)
    assert image.std() == pytest.approx(0.5)
    assert np.ptp(image[:150], axis=0).max() == 0
    assert abs(np.corrcoef(image[0], image[-1])[0, 1]) < 0.2
    pink = draw_stripes((4096, 1), seed=3, slope=1)[:, 0]
    power = np.abs(np.fft.rfft(pink)) ** 2
    assert power[100:200].sum() == pytest.approx(power[1000:2000].sum(), rel=0.3)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="shape"):
        draw_hot_pixels(100, 3, seed=1)
    with pytest.raises(InputError, match="heights"):
        draw_cosmic_rays(SHAPE, 3, seed=1, heights=(0, 1))

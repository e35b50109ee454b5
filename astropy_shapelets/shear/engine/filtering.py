"""The first step: mend a tile's pixels, and divide the PSF out of them."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft

from ...imaging.exposure import Exposure, Pixels
from ...imaging.tiles import Tile
from ..flags import ShearFlag
from .holes import Holes, clearance, fade
from .noise.coefficients import CoefficientNoise
from .noise.image import ImageNoise
from .noise.level import NoiseLevel
from .setup import Setup

# Single precision serves while the brightest pixel is below this many sigma.
_SINGLE_PRECISION_RANGE = 1e5
# Noise is never so anticorrelated that a sum keeps less of its variance than this.
_LEAST_ACF_SUM = 0.25


@dataclass(frozen=True)
class FilteredTile:
    """A tile and its margin, deconvolved, with all that is known of its noise.

    Positions are in the image's pixels. ``values[0, 0]`` is the pixel at ``origin``,
    and values are in units of ``noise.scale``.
    """

    setup: Setup
    tile: Tile
    image: Tile
    origin: np.ndarray
    values: np.ndarray
    holes: Holes | None
    noise: ImageNoise
    level: NoiseLevel
    terms: CoefficientNoise

    @property
    def inverse_gain(self) -> float:
        """A pixel's Poisson variance for unit light, in units of the noise's scale."""
        if self.setup.gain is not None:
            # The gain fixes the noise of a sum over many pixels. Resampling shares
            # that out between a pixel's variance and its correlations.
            shared = max(float(self.noise.acf.sum()), _LEAST_ACF_SUM)
            return 1 / (self.setup.gain * self.noise.scale * shared)
        return self.level.inverse_gain * self.noise.variance

    def in_array(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions in the pixels of ``values``."""
        return x - self.origin[0], y - self.origin[1]

    def flags(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return what edges and masks do to positions in the tile."""
        flags = np.zeros(len(x), np.int32)
        edge = self.image.depth(x, y) + 0.5 < clearance(self.setup.band)
        flags[edge] = ShearFlag.EDGE
        if self.holes is not None:
            x, y = self.in_array(x, y)
            flags[self.holes.near_large(x, y)] |= ShearFlag.MASKED
            filled = [len(holes) > 0 for holes in self.holes.near_small(x, y)]
            flags[np.array(filled, bool)] |= ShearFlag.FILLED
        return flags

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sky's pixels, and the noise of ``f_00``."""
        x0, y0 = self.origin + _border(self.setup)
        sky = self.level.at(x - x0, y - y0, self.setup.band.beta) * self.noise.variance
        nodes = self.terms.deconvolution.nodes.interpolation(x, y)
        return sky, np.sqrt(sky * np.abs(nodes @ self.terms.height_variance))


def filter_tile(
    setup: Setup, exposure: Exposure, noise: ImageNoise, tile: Tile, stretch: np.ndarray
) -> FilteredTile:
    """Read and deconvolve a tile; ``stretch`` takes out its pixels' distortion."""
    outer = tile.grown(setup.margin, exposure.shape)
    origin = np.array([outer.x0, outer.y0]) - _border(setup)
    pixels = exposure.read(outer.region)
    terms = setup.prepare(tile, stretch, noise.acf)
    data, holes = _mend(setup, pixels, noise)
    values = terms.deconvolution.apply(data, *origin)
    image, level = Tile.whole(exposure.shape), NoiseLevel(pixels, noise.scale)
    return FilteredTile(setup, tile, image, origin, values, holes, noise, level, terms)


def _border(setup: Setup) -> int:
    """Return the zeros around the pixels that let a stamp be cut at their edge."""
    return setup.band.stamp_half + 4


def _mend(
    setup: Setup, pixels: Pixels, noise: ImageNoise
) -> tuple[np.ndarray, Holes | None]:
    """Return the pixels in units of the noise, filled, faded and padded for the FFT."""
    band, border = setup.band, _border(setup)
    padding = max(2 * border, band.filter_half)
    shape = [
        fft.next_fast_len(max(n + padding, 2 * band.filter_half + 1), real=True)
        for n in pixels.data.shape
    ]
    brightest = max(pixels.data.max(), -pixels.data.min()) / noise.scale
    single = brightest < _SINGLE_PRECISION_RANGE * np.sqrt(noise.variance)
    data = np.zeros(shape, np.float32 if single else float)
    inside = tuple(slice(border, border + n) for n in pixels.data.shape)
    np.multiply(pixels.data, 1 / noise.scale, out=data[inside])
    holes = None
    if pixels.bad.any():
        bad = np.zeros(shape, bool)
        bad[inside] = pixels.bad
        holes = Holes(bad, band, setup.transfer.fwhm)
        holes.repair(data)
    ramp = fade(np.arange(1, ceil(2 * band.beta)), band).astype(data.dtype)[:, None]
    for view in (data[inside], data[inside].T):
        view[: len(ramp)] *= ramp[: len(view)]
        view[::-1][: len(ramp)] *= ramp[: len(view)]
    return data, holes

"""The smoothed image in which sources are looked for, and its noise."""

from dataclasses import dataclass
from itertools import product
from math import ceil

import numpy as np

from ..errors import InputError
from .exposure import Exposure, Pixels
from .pixels import smooth, smooth_columns
from .statistics import sky_level_and_sigma
from .tiles import Region, Tile, split_into_tiles

ALL_MASKED = (
    "every pixel of the image is masked, NaN or of zero weight; check the mask "
    "(non-zero means bad) and the noise map"
)
# The noise is measured on nine patches this wide, which gives it to about 1%.
_PATCH_SIZE = 224
# The kernel ends here, with all but 0.05% of its weight along each axis.
_KERNEL_SIGMAS = 3.5
# With more pixels than this, time counts and there are many to spare.
_LARGE_IMAGE = 1_000_000
# With less of the kernel on good pixels, their mean says little about its centre.
_LEAST_COVERAGE = 0.2


@dataclass(frozen=True)
class Smoother:
    """Smooths parts of an exposure with a Gaussian, the same whatever the tiling.

    ``level`` is any sky left in the exposure. ``noise_scale`` turns its error,
    or 1 if it has none, into the noise of the smoothed image.
    """

    exposure: Exposure
    sigma: float
    level: float = 0.0
    noise_scale: float = 1.0

    def smooth(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed tile and its noise.

        Masked pixels are left out of the average. Where too few remain, the image
        is zero and the noise infinite.
        """
        outer = tile.grown(ceil(_KERNEL_SIGMAS * self.sigma), self.exposure.shape)
        image, noise = self.smooth_pixels(self.exposure.read(outer.region))
        return image[tile.within(outer)], noise[tile.within(outer)]

    def smooth_pixels(self, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
        """Do the same to pixels that were read already, in their own precision."""
        data, error, bad = pixels
        if bad.any():
            coverage = smooth((~bad).astype(data.dtype), self.sigma, _KERNEL_SIGMAS)
        else:
            ones = (np.ones((length, 1), data.dtype) for length in bad.shape)
            rows, columns = (
                smooth_columns(line, self.sigma, _KERNEL_SIGMAS) for line in ones
            )
            coverage = rows * columns.T
        blind = coverage < _LEAST_COVERAGE
        coverage[blind] = 1
        image = smooth(data, self.sigma, _KERNEL_SIGMAS)
        image /= coverage
        image -= self.level
        if isinstance(error, np.ndarray):
            noise = np.sqrt(
                smooth(np.where(bad, 0, error) ** 2, self.sigma, _KERNEL_SIGMAS)
            )
            noise *= np.divide(self.noise_scale, coverage, out=coverage)
        else:
            noise = np.sqrt(coverage, out=coverage)
            np.divide((error or 1) * self.noise_scale, noise, out=noise)
        image[blind], noise[blind] = 0, np.inf
        return image, noise


def make_smoother(exposure: Exposure, sigma: float) -> Smoother:
    """Measure the noise of the smoothed image, so that correlation is allowed for."""
    raw = Smoother(exposure, sigma)
    values, errors = _sample(raw, _choose_patches(exposure.shape))
    if len(values) < _PATCH_SIZE**2 / 10:
        values, errors = _sample(raw, split_into_tiles(exposure.shape))
    if not len(values):
        tiles = split_into_tiles(exposure.shape)
        if all(exposure.read(tile.region).bad.all() for tile in tiles):
            raise InputError(ALL_MASKED)
        raise InputError(
            f"the image, of shape {exposure.shape}, has too few unmasked pixels close "
            "together to find sources; check the mask, or use a larger image"
        )
    level, width = sky_level_and_sigma(values, clips=4)
    level = level if abs(level) > width else 0.0
    scaled = (values - level) / errors
    scale = sky_level_and_sigma(scaled, clips=4)[1]
    white = 1 / (2 * np.sqrt(np.pi) * sigma)
    if exposure.noise is not None and scale < white / 10:
        scale = white
    # An image without noise still has rounding errors, which are not sources.
    scale = max(scale, 1e-9 * np.abs(values / errors).max(), np.finfo(float).tiny)
    return Smoother(exposure, sigma, level, scale)


def thinned(sides: tuple[int, ...], shape: tuple[int, int]) -> Region:
    """Return the pixels of a part that are enough, in an image of some ``shape``.

    In a large image that is every third, and the same ones if it is flipped.
    """
    step = 3 if shape[0] * shape[1] > _LARGE_IMAGE else 1
    rows, columns = (slice((1 - side) % step, None, step) for side in sides)
    return rows, columns


def _choose_patches(shape: tuple[int, int]) -> list[Tile]:
    """Return up to nine tiles, placed alike under flips and transposition."""
    spans = []
    for length in shape:
        if length <= 3 * _PATCH_SIZE:
            spans.append([(0, length)])
            continue
        middle, side = (length - _PATCH_SIZE) // 2, (length - 3 * _PATCH_SIZE) // 6
        spans.append(
            [
                (side, side + _PATCH_SIZE),
                (middle, length - middle),
                (length - side - _PATCH_SIZE, length - side),
            ]
        )
    return [Tile(*x, *y) for y, x in product(*spans)]


def _sample(smoother: Smoother, tiles: list[Tile]) -> tuple[np.ndarray, np.ndarray]:
    values, errors = [], []
    for tile in tiles:
        image, noise = smoother.smooth(tile)
        # Neighbouring pixels of a smoothed image say the same.
        part = thinned(image.shape, smoother.exposure.shape)
        known = noise[part] < np.inf
        values.append(image[part][known])
        errors.append(noise[part][known])
        if sum(map(len, values)) > 10 * _PATCH_SIZE**2:
            break
    return np.concatenate(values), np.concatenate(errors)

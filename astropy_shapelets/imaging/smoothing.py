"""The smoothed image in which sources are looked for, and its noise."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .exposure import Exposure
from .statistics import sky_level_and_sigma
from .tiles import Tile, split_into_tiles

ALL_MASKED = (
    "every pixel of the image is masked, NaN or of zero weight; check the mask "
    "(non-zero means bad) and the noise map"
)
# The noise is measured on nine patches this wide, which gives it to about 1%.
_PATCH_SIZE = 224
# The kernel ends here, with all but 0.05% of its weight along each axis.
_KERNEL_SIGMAS = 3.5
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
        radius = int(np.ceil(_KERNEL_SIGMAS * self.sigma))
        outer = tile.grown(radius, self.exposure.shape)
        inner = tile.within(outer)
        data, error, bad = self.exposure.read(outer.region)

        def blur(image: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter(
                image, self.sigma, output=float, mode="constant", radius=radius
            )

        if bad.any():
            coverage = blur(~bad)[inner]
        else:
            rows, columns = (blur(np.ones(length)) for length in bad.shape)
            coverage = np.outer(rows[inner[0]], columns[inner[1]])
        blind = coverage < _LEAST_COVERAGE
        coverage[blind] = 1
        image = blur(data)[inner] / coverage - self.level
        if isinstance(error, np.ndarray):
            error[bad] = 0
            noise = np.sqrt(blur(error**2)[inner]) * (self.noise_scale / coverage)
        else:
            noise = (error or 1) * self.noise_scale / np.sqrt(coverage)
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
        values.append(image[noise < np.inf])
        errors.append(noise[noise < np.inf])
        if sum(map(len, values)) > 10 * _PATCH_SIZE**2:
            break
    return np.concatenate(values), np.concatenate(errors)

"""The smoothed image in which sources are looked for, and its noise."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .exposure import Frame
from .tiles import Region, add_margin, split_into_tiles

ALL_MASKED = (
    "every pixel of the image is masked, NaN or of zero weight; check the mask "
    "(non-zero means bad) and the noise map"
)
_PATCH_SIZE = 224
_KERNEL_SIGMAS = 3.5
_LEAST_COVERAGE = 0.2


@dataclass(frozen=True)
class Smoother:
    """Smooths parts of a frame with a Gaussian, the same whatever the tiling.

    ``level`` is any sky left in the frame. ``noise_scale`` turns the frame's error,
    or 1 if it has none, into the noise of the smoothed image.
    """

    frame: Frame
    sigma: float
    level: float = 0.0
    noise_scale: float = 1.0

    def smooth(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed region and its noise.

        Masked pixels are left out of the average. Where too few remain, the image
        is zero and the noise infinite.
        """
        radius = int(np.ceil(_KERNEL_SIGMAS * self.sigma))
        outer, inner = add_margin(region, radius, self.frame.shape)
        data, error, bad = self.frame.read(outer)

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


def make_smoother(frame: Frame, sigma: float) -> Smoother:
    """Measure the noise of the smoothed image, so that correlation is allowed for."""
    raw = Smoother(frame, sigma)
    values, errors = _sample(raw, _choose_patches(frame.shape))
    if len(values) < _PATCH_SIZE**2 / 10:
        values, errors = _sample(raw, split_into_tiles(frame.shape))
    if not len(values):
        if all(frame.read(tile).bad.all() for tile in split_into_tiles(frame.shape)):
            raise InputError(ALL_MASKED)
        raise InputError(
            f"the image, of shape {frame.shape}, has too few unmasked pixels close "
            "together to find sources; check the mask, or use a larger image"
        )
    level, width = _measure_sky(values)
    level = level if abs(level) > width else 0.0
    scaled = (values - level) / errors
    scale = _measure_sky(scaled)[1]
    white = 1 / (2 * np.sqrt(np.pi) * sigma)
    if frame.noise is not None and scale < white / 10:
        scale = white
    # An image without noise still has rounding errors, which are not sources.
    scale = max(scale, 1e-9 * np.abs(values / errors).max(), np.finfo(float).tiny)
    return Smoother(frame, sigma, level, scale)


def _choose_patches(shape: tuple[int, int]) -> list[Region]:
    """Return up to nine regions, placed alike under flips and transposition."""
    spans = []
    for length in shape:
        if length <= 3 * _PATCH_SIZE:
            spans.append([slice(0, length)])
            continue
        middle, side = (length - _PATCH_SIZE) // 2, (length - 3 * _PATCH_SIZE) // 6
        spans.append(
            [
                slice(side, side + _PATCH_SIZE),
                slice(middle, length - middle),
                slice(length - side - _PATCH_SIZE, length - side),
            ]
        )
    return list(product(spans[0], spans[1]))


def _sample(smoother: Smoother, regions: list[Region]) -> tuple[np.ndarray, np.ndarray]:
    values, errors = [], []
    for region in regions:
        image, noise = smoother.smooth(region)
        values.append(image[noise < np.inf])
        errors.append(noise[noise < np.inf])
        if sum(map(len, values)) > 10 * _PATCH_SIZE**2:
            break
    return np.concatenate(values), np.concatenate(errors)


def _measure_sky(values: np.ndarray) -> tuple[float, float]:
    """Return the sky's level and width, from the low side where no source is."""
    ordered = np.sort(values)
    count = len(ordered)
    for _ in range(5):
        level = ordered[count // 2]
        width = level - ordered[int(0.1587 * count)]
        count = int(np.searchsorted(ordered, level + 3 * width, side="right"))
    return float(level), float(width)

"""An image cut into regions of any outline, and the depth that hints at them."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .exposure import Exposure
from .tiles import LazyImage, Region, Tile, split_into_tiles

# A cell is about as wide as a source's light, so a finer outline would say no more.
# Large images get larger cells, since stars cannot place a seam that well there.
_LEAST_STEP, _MOST_CELLS = 8, 256
# The median of so many cells a side ignores a source, and keeps a straight edge.
_MEDIAN_CELLS = 5


@dataclass(frozen=True, eq=False)
class CellMap:
    """Values on square cells of ``step`` pixels, the first of which starts the image.

    Beyond the last cell, the nearest one holds.
    """

    values: np.ndarray
    step: int

    @classmethod
    def covering(cls, shape: tuple[int, ...], most: int = _MOST_CELLS) -> "CellMap":
        """Return zeros on the cells of an image, at most so many a side."""
        step = max(_LEAST_STEP, ceil(max(shape) / most))
        return cls(np.zeros([ceil(n / step) for n in shape]), step)

    def holding(self, values: np.ndarray) -> "CellMap":
        """Return other values on the same cells."""
        return CellMap(values.reshape(self.values.shape), self.step)

    def centres(self) -> np.ndarray:
        """Return the ``(x, y)`` of every cell, one a row."""
        index = np.indices(self.values.shape)[::-1].reshape(2, -1).T
        return (index + 0.5) * self.step - 0.5

    def at(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the value at each position."""
        row, column = (
            np.clip(np.nan_to_num(np.add(place, 0.5)) / self.step, 0, n - 1).astype(int)
            for place, n in zip((y, x), self.values.shape, strict=True)
        )
        return self.values[row, column]

    def as_image(self, shape: tuple[int, ...]) -> LazyImage:
        """Return the value at every pixel."""

        def compute(region: Region) -> np.ndarray:
            y, x = (np.arange(n)[part] for n, part in zip(shape, region, strict=True))
            return self.at(x, y[:, None])

        return LazyImage(shape, compute)

    def bounds(self, value: int) -> tuple[float, float, float, float]:
        """Return ``(x_min, x_max, y_min, y_max)`` of the cells that hold a value."""
        ((y, x),) = ndimage.find_objects((self.values == value).astype(np.uint8))
        return Tile(*(self.step * n for n in (x.start, x.stop, y.start, y.stop))).box

    def describe(self, shape: tuple[int, int], origin: tuple[int, int]) -> str:
        """Say where the cells that are true lie: the three largest areas, as boxes.

        The image has this ``shape``, and starts at the pixel ``origin``.
        """
        labels, count = ndimage.label(self.values, np.ones((3, 3)))
        boxes = ndimage.find_objects(labels)
        largest = np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:3]
        places = [
            ", ".join(
                f"{name} {first + span.start * self.step} to "
                f"{first + min(span.stop * self.step, length)}"
                for name, first, length, span in zip(
                    "xy", origin, shape[::-1], boxes[index][::-1], strict=True
                )
            )
            for index in largest
        ]
        return "; ".join(places) + (f"; and {count - 3} more" if count > 3 else "")


class Regions(NamedTuple):
    """The number of each cell's region, and the cells whose region is in doubt."""

    numbers: CellMap
    doubtful: CellMap

    @classmethod
    def single(cls) -> "Regions":
        """Return one region that covers any image."""
        return cls(
            CellMap(np.zeros((1, 1), int), 1), CellMap(np.zeros((1, 1), bool), 1)
        )

    def split(self, tile: Tile) -> list[tuple[Tile, int]]:
        """Return the regions in a tile, each with the part of it that they span."""
        if self.numbers.values.size == 1:
            return [(tile, 0)]
        step = self.numbers.step
        x, y = (
            np.r_[a, a - a % step + step : b : step, b] for a, b in (tile[:2], tile[2:])
        )
        boxes = ndimage.find_objects(self.numbers.at(x[:-1], y[:-1, None]) + 1)
        return [
            (
                Tile(
                    *x[[box[1].start, box[1].stop]].tolist(),
                    *y[[box[0].start, box[0].stop]].tolist(),
                ),
                number,
            )
            for number, box in enumerate(boxes)
            if box
        ]


def sharpen_noise(exposure: Exposure, regions: CellMap, reach: float) -> Exposure:
    """Let a noise map that was smoothed over ``reach`` pixels step at the seams.

    Near a seam it takes the value from farther inside the same region.
    """
    step = regions.step
    sigma = exposure.read((slice(0, None, step), slice(0, None, step))).error
    if not isinstance(sigma, np.ndarray):
        return exposure
    sharp = sigma.copy()
    for number in np.unique(regions.values):
        own = regions.values == number
        inward = ndimage.distance_transform_edt(own) * np.isfinite(sigma)
        if inward.any():
            inner = inward >= min(reach / step, inward.max() / 2)
            sharp[own] = _nearest_known(sigma, inner)[own]
    image = regions.holding(_nearest_known(sharp, np.isfinite(sharp)))
    return Exposure(exposure, error=1.0).replace(noise=image.as_image(exposure.shape))


def _nearest_known(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return values[*ndimage.distance_transform_edt(~known, None, False, True)]


def map_depth(exposure: Exposure) -> CellMap:
    """Return the log of the sky's noise, with its steps left sharp.

    It comes from a noise map that was given, or else from the differences between
    neighbouring pixels, which neither the sky's level nor faint galaxies touch.
    """
    cells = CellMap.covering(exposure.shape)
    step, sigma = cells.step, np.full(cells.values.shape, np.nan)
    for tile in split_into_tiles(exposure.shape, unit=step):
        data, error, bad = exposure.read(tile.region)
        if isinstance(error, np.ndarray) and not exposure.noise_is_measured:
            size = np.where(bad, np.nan, error)
        else:
            data[bad] = np.nan
            size = np.abs(np.diff(np.diff(data, append=np.nan), axis=0, append=np.nan))
        size = np.pad(
            size, [(0, -n % step) for n in size.shape], constant_values=np.nan
        )
        blocks = size.reshape(-1, step, size.shape[1] // step, step)
        with np.errstate(invalid="ignore"):
            means = np.nansum(blocks, (1, 3)) / np.isfinite(blocks).sum((1, 3))
        row, column = tile.y0 // step, tile.x0 // step
        sigma[row : row + means.shape[0], column : column + means.shape[1]] = means
    if not np.any(sigma > 0):
        return cells
    depth = np.log(_nearest_known(sigma, sigma > 0))
    return cells.holding(ndimage.median_filter(depth, _MEDIAN_CELLS))

"""Why each pixel is masked, held without an image of the reasons."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntFlag
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from ..tiles import LazyImage, Region, Tile

__all__ = ["MaskReason"]

# A long band is drawn in pieces this long, so that a slanting one needs few pixels.
_PIECE = 64


class MaskReason(IntFlag):
    """The bits that say why a pixel was not used; zero means that it was.

    Examples
    --------
    >>> from astropy_shapelets import MaskReason
    >>> MaskReason(144)
    <MaskReason.COSMIC_RAY|HALO: 144>
    """

    INPUT = 1
    """Masked by the caller or the file, NaN, or without a valid error."""
    NO_SIGNAL = 2
    """Saturated, or holding a value that stands for no data."""
    HOT_PIXEL = 4
    """A lone pixel that is higher than light through the PSF could make it."""
    COLD_PIXEL = 8
    """Far below the sky, or below all its neighbours."""
    COSMIC_RAY = 16
    """One of several touching pixels that are together sharper than the PSF."""
    TRAIL = 32
    """On a long straight line, bright or dark, such as a satellite leaves."""
    SPIKE = 64
    """On a diffraction spike or a bleed trail of a bright star."""
    HALO = 128
    """In the glare around a bright star."""


#: The kinds that are masked, by the names that users give.
MASKED_KINDS = {
    "hot_pixels": MaskReason.HOT_PIXEL,
    "cold_pixels": MaskReason.COLD_PIXEL,
    "cosmic_rays": MaskReason.COSMIC_RAY,
    "trails": MaskReason.TRAIL,
    "spikes": MaskReason.SPIKE,
    "halos": MaskReason.HALO,
}


class Band(NamedTuple):
    """The pixels within ``radius`` of a line between two points, or of one point."""

    x0: float
    y0: float
    x1: float
    y1: float
    radius: float
    reason: MaskReason

    def paint(self, canvas: np.ndarray, tile: Tile) -> None:
        """Set the band's bit in an array that holds a tile."""
        dx, dy = self.x1 - self.x0, self.y1 - self.y0
        square = dx * dx + dy * dy
        count = int(np.sqrt(square) / max(_PIECE, self.radius)) + 1
        for piece in range(count):
            xs = self.x0 + dx * piece / count, self.x0 + dx * (piece + 1) / count
            ys = self.y0 + dy * piece / count, self.y0 + dy * (piece + 1) / count
            box = Tile(
                max(ceil(min(xs) - self.radius), tile.x0),
                min(floor(max(xs) + self.radius) + 1, tile.x1),
                max(ceil(min(ys) - self.radius), tile.y0),
                min(floor(max(ys) + self.radius) + 1, tile.y1),
            )
            if box.x0 >= box.x1 or box.y0 >= box.y1:
                continue
            x = np.arange(box.x0, box.x1) - self.x0
            y = np.arange(box.y0, box.y1)[:, None] - self.y0
            share = ((x * dx + y * dy) / (square or 1)).clip(0, 1)
            inside = (x - share * dx) ** 2 + (y - share * dy) ** 2 <= self.radius**2
            canvas[box.within(tile)] |= inside * np.uint8(self.reason)


class Spots(NamedTuple):
    """Single pixels. ``first`` marks one pixel of each group that touches."""

    x: np.ndarray
    y: np.ndarray
    reason: np.ndarray
    first: np.ndarray

    @classmethod
    def join(cls, parts: Iterable["Spots"]) -> "Spots":
        """Return several sets as one."""
        empty = cls(*(np.empty(0, kind) for kind in (np.int32, np.int32, "u1", bool)))
        columns = zip(empty, *parts, strict=True)
        return cls(*(np.concatenate(c, dtype=c[0].dtype) for c in columns))


@dataclass(frozen=True, eq=False)
class Artefacts:
    """The artefacts in an image of some shape.

    The ``spots`` and ``bands`` are masked. The ``subtracted`` trails are not, but
    their ``ends`` are.
    """

    shape: tuple[int, int]
    spots: Spots
    bands: tuple[Band, ...] = ()
    subtracted: tuple[Band, ...] = ()
    ends: tuple[Band, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.bands or self.ends or len(self.spots.x))

    def reasons(self, region: Region) -> np.ndarray:
        """Return the `MaskReason` bits of a region."""
        rows, columns = (range(n)[s] for s, n in zip(region, self.shape, strict=True))
        if rows.step != 1 or columns.step != 1:
            return self._in_steps(rows, columns)
        tile = Tile(columns.start, columns.stop, rows.start, rows.stop)
        canvas = np.zeros((len(rows), len(columns)), np.uint8)
        x, y, reason, _ = self.spots
        (inside,) = np.nonzero(tile.holds(x, y))
        canvas[y[inside] - tile.y0, x[inside] - tile.x0] = reason[inside]
        for band in self.bands + self.ends:
            band.paint(canvas, tile)
        return canvas

    def _in_steps(self, rows: range, columns: range) -> np.ndarray:
        lines = [self.reasons((slice(y, y + 1), slice(None)))[0, columns] for y in rows]
        return np.array(lines, np.uint8).reshape(len(rows), len(columns))

    def as_mask(self) -> LazyImage:
        """Return a mask for an `Exposure`, which takes one bit for each pixel.

        Stars' stamps are read by the thousand, too often to draw the bands each time.
        """
        ny, nx = self.shape
        bits = np.zeros((ny, -(-nx // 8)), np.uint8)
        for start in range(0, ny, 4 * _PIECE):
            rows = slice(start, start + 4 * _PIECE)
            bits[rows] = np.packbits(self.reasons((rows, slice(None))), axis=1)

        def unpack(region: Region) -> np.ndarray:
            start, stop, step = region[1].indices(nx)
            part = np.unpackbits(bits[region[0], start // 8 : -(-stop // 8)], axis=1)
            return part[:, start % 8 : stop - start // 8 * 8 : step].view(bool)

        return LazyImage(self.shape, unpack)

    def count(self, reason: MaskReason) -> int:
        """Return how many separate artefacts there are of one kind."""
        spots = np.sum(self.spots.first & (self.spots.reason == reason))
        bands = self.bands + self.subtracted
        return int(spots) + sum(band.reason == reason for band in bands)

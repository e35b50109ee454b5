"""Coarse maps of slowly varying quantities, such as the sky level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .tiles import LazyImage, Region, Tile, split_into_tiles


@dataclass(frozen=True)
class MeshAxis:
    """Equal cells along one axis, centred so that flipping the image keeps them."""

    length: int
    box: int
    count: int

    @classmethod
    def fit(cls, length: int, box: int) -> "MeshAxis":
        """Choose cells near ``box`` pixels wide that leave the fewest pixels over."""
        options = [
            cls(length, width, count)
            for count in range(1, 2 * length // box + 2)
            for width in (length // count, length // count - 1)
            if width > 0 and (length - width * count) % 2 == 0
        ]
        return min(options, key=lambda axis: 2 * axis.start + abs(axis.box - box))

    @property
    def start(self) -> int:
        """The first pixel of the first cell."""
        return (self.length - self.box * self.count) // 2

    def make_basis(self, *, cubic: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the B-splines at each pixel, and the matrix from cells to them.

        The curve is a natural cubic spline that goes on straight beyond the last cells,
        or else is linear between them and level beyond. It is written out because
        importing `scipy.interpolate` would slow every start of the command line.
        """
        count = self.count
        if count == 1:
            return np.ones((self.length, 1)), np.ones((1, 1))
        place = (np.arange(self.length) - self.start + 0.5) / self.box - 0.5
        inside = place.clip(0, count - 1)
        if not cubic:
            tents = (1 - np.abs(inside[:, None] - np.arange(count))).clip(0)
            return tents, np.eye(count)
        knots = np.arange(-1, count + 1)
        offset = inside[:, None] - knots
        near, far = ((reach - np.abs(offset)).clip(0) for reach in (1, 2))
        slope = np.sign(offset) * (2 * near**2 - far**2 / 2)
        basis = (far**3 - 4 * near**3) / 6 + (place - inside)[:, None] * slope
        # The curve passes through each cell's value, and is straight at the two ends.
        beside = np.eye(count + 2, k=1)
        system = (beside + 4 * np.eye(count + 2) + beside.T) / 6
        system[0, :3] = system[-1, -3:] = 1, -2, 1
        return basis, np.linalg.inv(system)[:, 1:-1]


@dataclass(frozen=True)
class Mesh:
    """A grid of cells over an image."""

    rows: MeshAxis
    columns: MeshAxis

    @property
    def shape(self) -> tuple[int, int]:
        """The number of cells along y and x."""
        return self.rows.count, self.columns.count

    def group_cells(self) -> list[tuple[Tile, Tile]]:
        """Return the cells and the pixels of each tile."""
        x, y = self.columns, self.rows
        box = max(x.box, y.box)
        groups = []
        for tile in split_into_tiles((y.count * box, x.count * box), unit=box):
            cells = np.array(tile) // box
            pixels = cells * np.repeat([x.box, y.box], 2)
            pixels += np.repeat([x.start, y.start], 2)
            groups.append((Tile(*cells.tolist()), Tile(*pixels.tolist())))
        return groups

    def interpolate(self, values: np.ndarray, *, cubic: bool) -> LazyImage:
        """Return the full-size map: a cubic spline, or bilinear within the values."""
        along_y, to_rows = self.rows.make_basis(cubic=cubic)
        along_x, to_columns = self.columns.make_basis(cubic=cubic)
        along_y = along_y @ (to_rows @ values @ to_columns.T)

        def compute(region: Region) -> np.ndarray:
            # Few B-splines reach a tile, so its cost is the same in any image.
            columns = along_x[region[1]]
            (used,) = np.nonzero(columns.any(0))
            return along_y[region[0], used] @ columns[:, used].T

        return LazyImage((self.rows.length, self.columns.length), compute)


def fit_plane(values: np.ndarray) -> np.ndarray:
    """Return a plane through the finite cells that ignores outliers."""
    index = np.indices(values.shape)
    plane = np.zeros(values.shape)
    for axis in (0, 1):
        steps = np.diff(values, axis=axis)
        if np.isfinite(steps).any():
            plane += np.nanmedian(steps) * index[axis]
    return plane + np.nanmedian(values - plane)


def fill_gaps(values: np.ndarray) -> np.ndarray:
    """Give NaN cells the mean of their neighbours, working inwards."""
    values = values.copy()
    kernel = np.ones((3, 3))
    while (gaps := np.isnan(values)).any():
        total = ndimage.correlate(np.nan_to_num(values), kernel, mode="constant")
        count = ndimage.correlate(1.0 - gaps, kernel, mode="constant")
        edge = gaps & (count > 0)
        values[edge] = total[edge] / count[edge]
    return values


def filter_outliers(values: np.ndarray) -> np.ndarray:
    """Fill the gaps, then take the median of each cell and its neighbours."""
    return ndimage.median_filter(fill_gaps(values), size=3, mode="reflect")

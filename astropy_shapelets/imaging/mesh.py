"""Coarse maps of slowly varying quantities, such as the sky level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .tiles import LazyImage, Tile, split_into_tiles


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

    def make_weights(self, *, cubic: bool) -> np.ndarray:
        """Return the matrix that interpolates from cells to pixels."""
        from scipy.interpolate import make_interp_spline

        if self.count == 1:
            return np.ones((self.length, 1))
        place = (np.arange(self.length) - self.start + 0.5) / self.box - 0.5
        cells, basis = np.arange(self.count), np.eye(self.count)
        inside = place.clip(0, self.count - 1)
        if not cubic:
            return make_interp_spline(cells, basis, k=1)(inside)
        spline = make_interp_spline(cells, basis, bc_type="natural")
        return spline(inside) + (place - inside)[:, None] * spline(inside, nu=1)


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
        along_y = self.rows.make_weights(cubic=cubic) @ values
        along_x = self.columns.make_weights(cubic=cubic)
        return LazyImage(
            (self.rows.length, self.columns.length),
            lambda region: along_y[region[0]] @ along_x[region[1]].T,
        )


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

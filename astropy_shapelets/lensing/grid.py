"""The grid of square cells that a map is made on, and the sources' places in it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from .._typing import PathLike
from ..errors import InputError
from .dataset import ShearSource, find_middle, measured_parts
from .positions import (
    is_angle,
    is_on_sky,
    locate_pixel,
    pixel_columns,
    require_sky,
    sky_columns,
    sky_offsets,
    whole_table,
)
from .terms import ShearTerms, check_shear_columns, nothing_measured

#: More cells than this are a slip, such as a size in the wrong unit.
MAX_CELLS = 2048**2
# Enough for a shear to about 0.05 in each cell.
_SOURCES_PER_CELL = 40
_ARCMIN = u.rad.to(u.arcmin)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells in pixels; or if there is a ``centre``, in arcminutes west and north of it.

    ``corner`` is the lower left ``(x, y)``, and ``shape`` is ``(ny, nx)``.
    """

    centre: tuple[float, float] | None
    corner: np.ndarray
    side: float
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1]

    def edges(self) -> list[np.ndarray]:
        """Return the cells' edges along x and y, with their unit if on the sky."""
        return [
            (start + self.side * np.arange(n + 1)) * (u.arcmin if self.centre else 1)
            for start, n in zip(self.corner, self.shape[::-1], strict=True)
        ]

    def wcs(self) -> WCS | None:
        """Return the WCS of the cells, if they are on the sky."""
        if self.centre is None:
            return None
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---ARC", "DEC--ARC"]
        wcs.wcs.crval = np.degrees(self.centre)
        wcs.wcs.crpix = 0.5 - self.corner / self.side
        wcs.wcs.cdelt = [-self.side / 60, self.side / 60]
        wcs.wcs.lonpole = 180
        return wcs

    def refined(self, factor: int, border: int) -> "Grid":
        """Return a grid of smaller cells, with some more of them all round."""
        side, (ny, nx) = self.side / factor, np.multiply(self.shape, factor).tolist()
        shape = ny + 2 * border, nx + 2 * border
        return replace(self, corner=self.corner - border * side, side=side, shape=shape)

    def sources(self, table: ShearSource) -> Iterator[tuple[ShearTerms, np.ndarray]]:
        """Yield terms in the grid's axes, with ``(x, y)`` in cells from its corner."""
        for part, terms in measured_parts(table):
            rows, points, turn = _project(part, terms, self.centre)
            terms = terms.take(rows) if turn is None else terms.take(rows).turned(turn)
            yield terms, (points - self.corner[:, None]) / self.side

    def cells(self, points: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell that holds each point of `sources`."""
        return np.ravel_multi_index(tuple(points[::-1].astype(int)), self.shape, "clip")


def cover(table: ShearSource, side: float) -> Grid:
    """Return a grid that holds every measured source. A side of 0 chooses one."""
    centre = find_middle(table) if is_on_sky(table) else None
    low, high, count = np.full(2, np.inf), np.full(2, -np.inf), 0
    for part, terms in measured_parts(table, clusters=False):
        if centre is not None or not is_on_sky(table):
            points = _project(part, terms, centre)[1]
            low = np.minimum(low, points.min(1, initial=np.inf))
            high = np.maximum(high, points.max(1, initial=-np.inf))
            count += points.shape[1]
    if not count:
        raise nothing_measured()
    side = side or _default_side(high - low, count)
    nx, ny = counts = np.maximum(np.ceil((high - low) / side - 1e-9), 1)
    if nx * ny > MAX_CELLS:
        raise InputError(
            f"the map would have {nx:.0f} x {ny:.0f} cells, above the limit of "
            f"{MAX_CELLS}; use a larger cell_size"
        )
    return Grid(centre, (low + high - side * counts) / 2, side, (int(ny), int(nx)))


def grid_length(
    table: ShearSource, value: float | u.Quantity | None, name: str
) -> float:
    """Convert a size to the unit of the table's grid; zero if there is none."""
    check_shear_columns(table)
    if value is None:
        return 0.0
    number = np.asarray(value, dtype=float)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be one positive size, not {value}")
    if is_angle(value):
        require_sky(table)
        return float(u.Quantity(value).to_value(u.arcmin))
    if not is_on_sky(table):
        return float(number)
    x, y = np.nanmedian(pixel_columns(whole_table(table)), axis=1)
    return float(number * locate_pixel(table, x, y)[1] * _ARCMIN)


def map_hdus(
    images: Mapping[str, np.ndarray], wcs: WCS | None, edges: list[np.ndarray]
) -> fits.HDUList:
    """Return named images with their WCS, or else with one that gives pixels."""
    if wcs is None:
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crpix = ["X", "Y"], [0.5, 0.5]
        wcs.wcs.crval = [e[0] for e in edges]
        wcs.wcs.cdelt = [e[1] - e[0] for e in edges]
    (name, first), *others = images.items()
    primary = fits.PrimaryHDU(first, wcs.to_header())
    primary.name = name
    rest = [fits.ImageHDU(image, wcs.to_header(), name) for name, image in others]
    return fits.HDUList([primary, *rest])


def write_hdus(hdus: fits.HDUList, path: PathLike, overwrite: bool) -> None:
    """Write a FITS file, with a clear error if that cannot or may not be done."""
    path = Path(path).expanduser()
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass overwrite=True")
    try:
        hdus.writeto(path, overwrite=overwrite)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error})") from error


def _project(
    part: Table, terms: ShearTerms, centre: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the usable rows, their ``(x, y)``, and their turns to the grid's axes."""
    first, second = pixel_columns(part) if centre is None else sky_columns(part)
    rows = np.flatnonzero(terms.measured & np.isfinite(first + second))
    if centre is None:
        return rows, np.array([first[rows], second[rows]]), None
    offset, turn = sky_offsets(first[rows], second[rows], centre)
    return rows, np.array([offset.real, offset.imag]) * _ARCMIN, turn


def _default_side(extent: np.ndarray, count: int) -> float:
    """Return a size that divides the field's longer side into whole cells."""
    short, long = np.sort(extent)
    if long == 0:
        return 1.0
    # However many sources there are, the cells stay well within their limit.
    share = max(_SOURCES_PER_CELL / count, 4 / MAX_CELLS)
    return long / max(long // max(np.sqrt(short * long * share), long * share), 1)

"""Maps of the shear, and of the mass that causes it."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from ..errors import InputError
from .mean import (
    ShearTerms,
    carry_weight,
    shear_terms,
    solve_shear,
    turned,
    with_mean_response,
)
from .positions import (
    is_angle,
    is_on_sky,
    locate_pixel,
    mean_direction,
    pixel_columns,
    sky_columns,
    sky_offsets,
    turns_to_centre,
)

__all__ = ["ShearMap", "kaiser_squires", "shear_map"]

#: More cells than this are a slip, such as a size in the wrong unit.
MAX_CELLS = 2048**2
# Enough for a shear to about 0.05 in each cell.
_SOURCES_PER_CELL = 40
# The smoothing Gaussian ends here, with all but 0.03% of its weight.
_KERNEL_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class ShearMap:
    """Shear on a grid of square cells, in the grid's axes. Arrays are ``[y, x]``."""

    g1: np.ndarray
    """The shear; NaN in a cell with too few galaxies."""
    g2: np.ndarray
    g1_err: np.ndarray
    """1-sigma errors; infinite where the shear is NaN."""
    g2_err: np.ndarray
    n_sources: np.ndarray
    """How many sources enter each cell."""
    x_edges: np.ndarray
    """In pixels; or on the sky, arcminutes west of the sources' middle."""
    y_edges: np.ndarray
    """In pixels; or on the sky, arcminutes north of the sources' middle."""
    wcs: WCS | None
    """The WCS of the cells if the map is on the sky, else `None`."""


def shear_map(
    table: Table,
    *,
    cell_size: float | u.Quantity | None = None,
    smoothing: float | u.Quantity | None = None,
    local_response: bool = False,
) -> ShearMap:
    """Measure the mean shear in each cell of a grid that covers the sources.

    A table in pixel axes is binned in pixels. One in sky axes is binned with north
    up and east left, and its shears are turned from local north to the grid's.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From an estimator's ``measure``.
    cell_size : float or `~astropy.units.Quantity`, optional
        The side of a cell, in pixels or as an angle. By default a cell holds about
        40 measured sources, or is half of ``smoothing``. At most 2048**2 cells.
    smoothing : float or `~astropy.units.Quantity`, optional
        Weight the sources by a Gaussian of this sigma about each cell's centre,
        instead of binning them. Neighbouring cells' errors are then correlated.
    local_response : bool
        Make each cell the `mean_shear` of its own sources. That follows changes of
        depth and is exact at strong shear, but needs hundreds of sources to a cell,
        because single responses are noisy. By default every source counts with the
        field's mean response.

    Returns
    -------
    map : `ShearMap`
    """
    terms, centre = shear_terms(table), None
    if is_on_sky(table):
        ra, dec = sky_columns(table)
        rows = carry_weight(terms, ra + dec)
        centre = mean_direction(ra[rows], dec[rows])
        terms = turned(terms, turns_to_centre(ra, dec, centre))
        position = sky_offsets(ra, dec, centre)[0] * u.rad.to(u.arcmin)
    else:
        x, y = pixel_columns(table)
        position = x + 1j * y
        rows = carry_weight(terms, position)
    terms = terms.take(rows) if local_response else with_mean_response(terms.take(rows))
    points = np.column_stack([position.real, position.imag])[rows]
    sigma = _length(table, smoothing, "smoothing")
    side = _length(table, cell_size, "cell_size") or sigma / 2 or _default_side(points)
    edges = _cover(points, side)
    cells = (
        _smoothed(terms, points, edges, sigma)
        if sigma
        else _binned(terms, points, edges)
    )
    values = np.array([astuple(solve_shear(cell)) for cell in cells])
    g1, g2, g1_err, g2_err, count = values.T.reshape(5, len(edges[1]) - 1, -1)
    wcs = None if centre is None else _grid_wcs(centre, edges, side)
    x_edges, y_edges = edges if centre is None else (e * u.arcmin for e in edges)
    return ShearMap(g1, g2, g1_err, g2_err, count.astype(int), x_edges, y_edges, wcs)


def _length(table: Table, value: float | u.Quantity | None, name: str) -> float:
    """Convert a size to the grid's unit; zero if there is none."""
    if value is None:
        return 0.0
    number = np.asarray(value, dtype=float)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be one positive size, not {value}")
    if is_angle(value):
        sky_columns(table)
        return float(u.Quantity(value).to_value(u.arcmin))
    if not is_on_sky(table):
        return float(number)
    x, y = np.nanmedian(pixel_columns(table), axis=1)
    return float(number * locate_pixel(table, x, y)[1] * u.rad.to(u.arcmin))


def _default_side(points: np.ndarray) -> float:
    """Return a size that divides the field's longer side into whole cells."""
    short, long = np.sort(np.ptp(points, axis=0))
    if long == 0:
        return 1.0
    share = _SOURCES_PER_CELL / len(points)
    return long / max(long // max(np.sqrt(short * long * share), long * share), 1)


def _cover(points: np.ndarray, side: float) -> list[np.ndarray]:
    low, high = points.min(0), points.max(0)
    counts = np.maximum(np.ceil((high - low) / side - 1e-9), 1)
    if counts.prod() > MAX_CELLS:
        raise InputError(
            f"the map would have {counts[0]:.0f} x {counts[1]:.0f} cells, above the "
            f"limit of {MAX_CELLS}; use a larger cell_size"
        )
    return [
        middle + side * (np.arange(n + 1) - n / 2)
        for middle, n in zip((low + high) / 2, counts, strict=True)
    ]


def _binned(
    terms: ShearTerms, points: np.ndarray, edges: list[np.ndarray]
) -> Iterator[ShearTerms]:
    ix, iy = (np.digitize(p, e[1:-1]) for p, e in zip(points.T, edges, strict=True))
    nx, ny = (len(e) - 1 for e in edges)
    cell = iy * nx + ix
    order = np.argsort(cell, kind="stable")
    starts = np.searchsorted(cell[order], np.arange(1, nx * ny))
    return map(terms.take, np.split(order, starts))


def _smoothed(
    terms: ShearTerms, points: np.ndarray, edges: list[np.ndarray], sigma: float
) -> Iterator[ShearTerms]:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    xs, ys = ((e[1:] + e[:-1]) / 2 for e in edges)
    for y in ys:
        for x in xs:
            rows = np.array(tree.query_ball_point((x, y), _KERNEL_SIGMAS * sigma), int)
            weight = np.exp(-0.5 * np.sum((points[rows] - (x, y)) ** 2, 1) / sigma**2)
            near = terms.take(rows)
            yield near._replace(
                e=near.e * weight[:, None], r=near.r * weight[:, None, None]
            )


def _grid_wcs(centre: tuple[float, float], edges: list[np.ndarray], side: float) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---ARC", "DEC--ARC"]
    wcs.wcs.crval = np.degrees(centre)
    wcs.wcs.crpix = [0.5 - e[0] / side for e in edges]
    wcs.wcs.cdelt = [-side / 60, side / 60]
    wcs.wcs.lonpole = 180
    return wcs


def kaiser_squires(
    g1: ArrayLike, g2: ArrayLike, *, periodic: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Invert a map of the shear into E- and B-mode maps of the convergence.

    This is the linear inversion of Kaiser & Squires (1993). The reduced shear stands
    in for the shear, so a peak of convergence ``kappa`` comes out too high by about
    ``kappa`` of itself. Lensing makes no B mode: that map shows noise and errors.

    Parameters
    ----------
    g1, g2 : array_like
        Indexed ``[y, x]`` on square cells, as in a `ShearMap`. NaN and masked cells
        count as zero shear.
    periodic : bool
        The map wraps around, as a simulation box does. Otherwise it is padded with
        zeros.

    Returns
    -------
    kappa_e, kappa_b : `~numpy.ndarray`
        Each has zero mean, since a uniform sheet of mass makes no shear.
    """
    first, second = (np.ma.masked_invalid(g).filled(0.0) for g in (g1, g2))
    if first.ndim != 2 or first.shape != second.shape or not first.size:
        raise InputError(
            f"g1 and g2 must be 2-D maps of one shape, not {first.shape} and "
            f"{second.shape}"
        )
    ny, nx = first.shape
    # Odd sizes have no Nyquist mode, whose direction is undefined.
    size = (ny, nx) if periodic else (2 * ny + 1, 2 * nx + 1)
    k = np.fft.fftfreq(size[1]) + 1j * np.fft.fftfreq(size[0])[:, None]
    spectrum = np.fft.fft2(first + 1j * second, size) * np.exp(-2j * np.angle(k))
    kappa = np.fft.ifft2(spectrum)[:ny, :nx]
    kappa -= kappa.mean()
    return kappa.real, kappa.imag

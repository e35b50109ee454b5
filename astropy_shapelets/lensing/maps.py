"""Maps of the shear, and their linear inversion into mass."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from astropy import units as u
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from scipy import fft, ndimage, sparse

from .._typing import PathLike
from ..errors import InputError
from .dataset import ShearSource
from .grid import MAX_CELLS, Grid, cover, grid_length, map_hdus, write_hdus
from .sums import Sums, find_groups, sum_by
from .terms import is_strong

__all__ = ["ShearMap", "kaiser_squires", "shear_map"]

#: The smoothing Gaussian ends here, with all but 0.03% of its weight.
KERNEL_SIGMAS = 4.0
# In cells squared: the variance of a source that is shared among 3 x 3 cells.
_SHARING_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class ShearMap:
    """Shear on a grid of square cells, in the grid's axes. Arrays are ``[y, x]``.

    Attributes
    ----------
    g1, g2 : `~numpy.ndarray`
        The shear; NaN in a cell with too few galaxies.
    g1_err, g2_err : `~numpy.ndarray`
        1-sigma errors; infinite where the shear is NaN.
    n_sources : `~numpy.ndarray`
        How many sources enter each cell.
    x_edges, y_edges : `~numpy.ndarray`
        In pixels; or on the sky, arcminutes west and north of the sources' middle.
    wcs : `~astropy.wcs.WCS` or None
        That of the cells, if the map is on the sky.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.table import Table
    >>> from astropy_shapelets import shear_map
    >>> y, x = np.indices((20, 40)).reshape(2, -1)
    >>> table = Table({"x": x, "y": y, "e1": 0.02 + 0 * x}, meta={"method": "linear"})
    >>> table["e2"] = table["r12"] = table["r21"] = 0.0
    >>> table["r11"] = table["r22"] = 2.0
    >>> grid = shear_map(table, cell_size=20)
    >>> print(grid.g1, grid.n_sources, grid.x_edges)
    [[0.01 0.01]] [[400 400]] [-0.5 19.5 39.5]
    """

    g1: np.ndarray
    g2: np.ndarray
    g1_err: np.ndarray
    g2_err: np.ndarray
    n_sources: np.ndarray
    x_edges: np.ndarray
    y_edges: np.ndarray
    wcs: WCS | None

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the five maps to a FITS file, each under its name and with the WCS.

        Parameters
        ----------
        path : path-like
            The file.
        overwrite : bool
            Replace it if it exists.
        """
        names = "g1", "g2", "g1_err", "g2_err", "n_sources"
        images = {name: getattr(self, name) for name in names}
        edges = [self.x_edges, self.y_edges]
        write_hdus(map_hdus(images, self.wcs, edges), path, overwrite)


def shear_map(
    table: ShearSource,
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
    table : `~astropy.table.Table` or `ShearDataset`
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
        The shear and its error in each cell.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, shear_map, simulate_field
    >>> field = simulate_field((300, 600), seed=1, shear=(0.2, 0), spacing=20)
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> grid = shear_map(table, cell_size=300)
    >>> print(grid.g1.round(2), "+-", grid.g1_err.round(2))
    [[0.16 0.28]] +- [[0.05 0.05]]
    """
    sigma = grid_length(table, smoothing, "smoothing")
    grid = cover(table, grid_length(table, cell_size, "cell_size") or sigma / 2)
    if sigma:
        sums, whole = _smoothed(table, grid, sigma / grid.side, not local_response)
    else:
        sums, whole = Sums(grid.size, unit_response=not local_response), Sums(1)
        for terms, points in grid.sources(table):
            sums.add(terms, grid.cells(points))
            whole.add_response(terms)
    shears = sums.solve(is_strong(table))
    g, error, count = shears if local_response else shears.over(whole.mean_response())
    g1, g2, g1_err, g2_err, count = (
        values.reshape(grid.shape) for values in (*g.T, *error.T, count)
    )
    x_edges, y_edges = grid.edges()
    return ShearMap(g1, g2, g1_err, g2_err, count, x_edges, y_edges, grid.wcs())


def _smoothed(
    table: ShearSource, grid: Grid, sigma: float, unit_response: bool
) -> tuple[Sums, Sums]:
    """Return the Gaussian-weighted sums of each cell, and the plain sum of all.

    Each source is shared among 3 x 3 cells of at most half a sigma, which are then
    smoothed by the rest of the Gaussian. That gives its weights to 0.3% of the peak, in
    a time that does not grow with the number of cells that it reaches.
    """
    from scipy.signal import oaconvolve

    # Odd, so that a fine cell lies at the centre of each cell of the map.
    factor = 2 * ceil(1 / sigma - 0.5 - 1e-9) + 1
    fine, sigma = grid.refined(factor, border=2), sigma * factor
    if fine.size > 4 * MAX_CELLS:
        raise InputError(
            "the smoothing is under a 2000th of the field; leave it out, or widen it"
        )
    sums, whole = Sums(fine.size, unit_response=unit_response), Sums(1)
    for terms, points in fine.sources(table):
        if not len(terms.e):
            continue
        vectors, cells = sums.vectors(terms), fine.cells(points)
        used, inverse = np.unique(cells, return_inverse=True)
        sums.count[used] += np.bincount(inverse)
        rows = np.vstack([vectors, sums.squared_traces(vectors)])
        _share([*sums.totals, sums.squares[-1]], fine, points, rows)
        group, home = find_groups(cells, terms.cluster)
        middles = sum_by(group, points, len(home)) / np.bincount(group)
        products = sums.products(sum_by(group, vectors, len(home)))
        _share(list(sums.squares[:-1]), fine, middles, products)
        whole.add_response(terms)

    def smooth(values: np.ndarray, variance: float) -> np.ndarray:
        """Weight by a Gaussian whose peak is 1."""
        width, image = sqrt(variance - _SHARING_VARIANCE), values.reshape(fine.shape)
        for axis in (0, 1):
            reach = min(ceil(KERNEL_SIGMAS * sigma), image.shape[axis])
            kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
            kernel *= sqrt(variance) / width
            image = ndimage.correlate1d(image, kernel, axis, mode="constant")
        return image[centres].ravel()

    centres = (slice(2 + factor // 2, -2, factor),) * 2
    sums.totals = np.array([smooth(row, sigma**2) for row in sums.totals])
    sums.squares = np.array([smooth(row, sigma**2 / 2) for row in sums.squares])
    reach = min(int(KERNEL_SIGMAS * sigma), max(fine.shape))
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    disc = disc <= KERNEL_SIGMAS * sigma
    count = oaconvolve(sums.count.reshape(fine.shape), disc, "same")
    sums.count = np.rint(count[centres].ravel())
    return sums, whole


def _share(
    targets: list[np.ndarray], grid: Grid, points: np.ndarray, values: np.ndarray
) -> None:
    """Add each row of values to its map, shared among the 3 x 3 cells about a point.

    The shares keep each point's mean position, and give all points the same variance.
    """
    offset = points % 1 - 0.5
    shares = [(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2]
    used, cell = np.unique(grid.cells(points), return_inverse=True)
    values, starts = np.ascontiguousarray(values.T), np.arange(len(cell) + 1)
    for j, i in np.ndindex(3, 3):
        weights = sparse.csc_array((shares[i][0] * shares[j][1], cell, starts))
        cells = used + (j - 1) * grid.shape[1] + i - 1
        for target, sums in zip(targets, (weights @ values).T, strict=True):
            target[cells] += sums


def kaiser_squires(
    g1: ArrayLike, g2: ArrayLike, *, periodic: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Invert a map of the shear into E- and B-mode maps of the convergence.

    This is the linear inversion of Kaiser & Squires (1993). The reduced shear stands
    in for the shear, so a peak of convergence ``kappa`` comes out too high by about
    ``kappa`` of itself. `mass_map` corrects that. Lensing makes no B mode: that map
    shows noise and errors.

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

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import kaiser_squires
    >>> wave = np.cos(2 * np.pi * np.arange(6) / 6) * np.ones((6, 1))
    >>> kappa_e, kappa_b = kaiser_squires(0.1 * wave, 0 * wave, periodic=True)
    >>> print(kappa_e[0].round(2))
    [ 0.1   0.05 -0.05 -0.1  -0.05  0.05]
    """
    first, second = (np.ma.masked_invalid(g).filled(0.0) for g in (g1, g2))
    if first.ndim != 2 or first.shape != second.shape or not first.size:
        raise InputError(
            f"g1 and g2 must be 2-D maps of one shape, not {first.shape} and "
            f"{second.shape}"
        )
    kappa = Inversion(first.shape, periodic)(first + 1j * second)
    kappa -= kappa.mean()
    return kappa.real, kappa.imag


class Inversion:
    """Turns ``g1 + i g2`` on a grid of one shape into ``kappa_e + i kappa_b``."""

    def __init__(self, shape: tuple[int, ...], periodic: bool = False) -> None:
        # Odd sizes have no Nyquist mode, whose direction is undefined.
        ny, nx = shape if periodic else (2 * n + 1 for n in shape)
        k = fft.fftfreq(nx) + 1j * fft.fftfreq(ny)[:, None]
        self._filter = np.exp(-2j * np.angle(k))

    def __call__(self, shear: np.ndarray) -> np.ndarray:
        """Return the convergence, up to a constant."""
        spectrum = fft.fft2(shear, self._filter.shape)
        spectrum *= self._filter
        ny, nx = shear.shape
        return fft.ifft2(spectrum, overwrite_x=True)[:ny, :nx].copy()

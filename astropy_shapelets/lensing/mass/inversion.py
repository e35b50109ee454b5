"""Make maps of the mass from a shear table: the convergence, and the aperture mass."""

from collections.abc import Callable
from math import ceil, sqrt

import numpy as np
from astropy import units as u
from scipy import fft, ndimage

from ...errors import InputError, warn
from ...validation import one_of, whole_number
from ..dataset import ShearSource
from ..grid import Grid, cover, grid_length
from ..maps import KERNEL_SIGMAS, Inversion
from ..sums import Sums, find_groups, sum_by
from .maps import MassMap

__all__ = ["aperture_mass", "mass_map"]

# The response of single sources scatters by more than its mean, so it is averaged over
# this many, which leaves 4%. On a small island, the field's mean makes up the number.
_SOURCES_PER_RESPONSE, _FEWEST_PER_RESPONSE = 1000, 100
# A cell with a smaller share of the usual weight lies in a hole or beyond the edge.
_LEAST_COVER = 0.2
# The iteration for the reduced shear has settled when no cell changes by more. It
# shrinks the change by about kappa in each step.
_SETTLED, _MAX_STEPS = 1e-4, 100
# Beyond this convergence images are multiple, and the iteration has no meaning.
_MAX_CONVERGENCE = 0.9
# In arcminutes from the middle. The flat sky's shapes are then 1% out.
_FLAT_SKY_REACH = 15 * 60


class _Cells:
    """Each cell's summed shapes, their variance, its count, and the local response."""

    def __init__(self, table: ShearSource, grid: Grid) -> None:
        sums, whole = np.zeros((5, grid.size)), Sums(1)
        for terms, points in grid.sources(table):
            if len(terms.e):
                group, home = find_groups(grid.cells(points), terms.cluster)
                rows = np.vstack([terms.e.T, terms.response, np.ones(len(group))])
                rows = sum_by(group, rows, len(home))
                used, home = np.unique(home, return_inverse=True)
                rows = np.vstack([rows, rows[0] ** 2 + rows[1] ** 2])
                sums[:, used] += sum_by(home, rows, len(used))
                whole.add_response(terms)
        if np.isnan(mean := whole.mean_response()):
            raise InputError(
                f"the {whole.count[0]:.0f} sources have no significant response to "
                "shear; more resolved galaxies are needed"
            )
        if grid.centre and np.hypot(*grid.corner) > _FLAT_SKY_REACH:
            warn(
                "the field is over 30 degrees across, and the map takes the sky as flat"
            )
        e1, e2, response, self.count, power = sums.reshape(5, *grid.shape)
        self.grid, self.e, self._amplitude = grid, e1 + 1j * e2, np.sqrt(power)
        # The density of sources where there are any, from cells that hold some 20.
        block = ceil(sqrt(20 * grid.size / whole.count[0]))
        density = _usual(
            ndimage.uniform_filter(self.count, block, mode="constant"), self.count
        )
        sigma = min(
            sqrt(_SOURCES_PER_RESPONSE / (4 * np.pi * density)), max(grid.shape)
        )
        count = _blur(self.count, sigma)
        lacking = np.maximum(
            density * _FEWEST_PER_RESPONSE / _SOURCES_PER_RESPONSE - count, 0
        )
        self.response = (_blur(response, sigma) + lacking * mean) / (count + lacking)

    def divisor(self, density: np.ndarray) -> np.ndarray:
        """Return the response per cell, given a smoothed count; NaN where it is low."""
        covered = density > _LEAST_COVER * _usual(density, self.count)
        return np.where(covered & (self.response > 0), density * self.response, np.nan)

    def result(
        self,
        kappa: np.ndarray,
        operator: Callable[[np.ndarray], np.ndarray],
        n_random: int,
        seed: int,
    ) -> MassMap:
        """Return a map with the noise that the linear ``operator`` makes of the shapes.

        Each cell's sum is given the rms that turning its sources would give it, and is
        turned as a whole. The noise is the same, and the sources are read only once.
        """
        rng, squares, highest = np.random.default_rng(seed), np.zeros(kappa.shape), []
        for done in range(n_random):
            random = operator(
                self._amplitude * np.exp(2j * np.pi * rng.random(kappa.shape))
            )
            # Like the real map, each is judged by the noise of other maps.
            if done >= n_random // 2:
                noise = np.sqrt(np.where(squares > 0, squares, np.nan) / (2 * done))
                highest += [
                    np.nanmax(m / noise, initial=0) for m in (random.real, random.imag)
                ]
            # A turn of 45 degrees exchanges the two modes, so their noise is the same.
            squares += random.real**2 + random.imag**2
        noise = np.sqrt(np.where(squares > 0, squares, np.nan) / (2 * n_random))
        x_edges, y_edges = self.grid.edges()
        return MassMap(
            kappa_e=kappa.real.copy(),
            kappa_b=kappa.imag.copy(),
            noise=noise,
            significance=operator(self.e).real / noise,
            random_peaks=np.array(highest),
            x_edges=x_edges,
            y_edges=y_edges,
            wcs=self.grid.wcs(),
        )


def mass_map(
    table: ShearSource,
    *,
    smoothing: float | u.Quantity,
    cell_size: float | u.Quantity | None = None,
    reduced_shear: bool = True,
    mean_kappa: float = 0.0,
    n_random: int = 200,
    seed: int = 0,
) -> MassMap:
    """Map the convergence, with its significance.

    The smoothed shear is inverted as in `kaiser_squires`. The shear is then taken as
    the reduced shear times ``1 - kappa`` and inverted again, until the map settles.
    Sources count with the mean response of the thousand or so around them.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        A shear table, in pixel or sky axes.
    smoothing : float or `~astropy.units.Quantity`
        The sigma of the Gaussian that weights the sources, in pixels or as an angle.
    cell_size : float or `~astropy.units.Quantity`, optional
        At most ``smoothing``, and by default half of it.
    reduced_shear : bool
        If false, stop after the first inversion, which overestimates strong peaks.
    mean_kappa : float
        The mean convergence of the map, which shear cannot measure. Set it from a
        model if a cluster fills the field.
    n_random : int
        How many times the sources are turned at random. The noise map is good to
        ``0.5 / sqrt(n_random)`` of itself.
    seed : int
        Fixes those turns.

    Returns
    -------
    map : `MassMap`
        The E and B modes, with their noise and significance.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, mass_map, simulate_field
    >>> def lens(x, y):
    ...     z = x - 200 + 1j * (y - 300)
    ...     g = -25 * z**2 / (abs(z) ** 2 + 40**2) ** 1.5
    ...     return g.real, g.imag
    >>> field = simulate_field(
    ...     (500, 500), seed=1, shear=lens, spacing=16, galaxy_magnitudes=(23, 24))
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> peak = mass_map(table, smoothing=40).peaks()[0]
    >>> print(f"{peak['significance']:.0f} sigma at {peak['x']:.0f}, {peak['y']:.0f}")
    12 sigma at 192, 300
    """
    whole_number("n_random", n_random, 10)
    if not abs(mean_kappa) < _MAX_CONVERGENCE:
        raise InputError(f"mean_kappa must be well below 1, not {mean_kappa}")
    sigma, grid = _choose_grid(table, "smoothing", smoothing, cell_size, 2, 1)
    cells = _Cells(table, grid)
    # Binning has already smoothed the sources by a twelfth of a square cell.
    sigma = sqrt(sigma**2 - 1 / 12)
    divisor, invert = cells.divisor(_blur(cells.count, sigma)), Inversion(grid.shape)
    covered, inverse = np.isfinite(divisor), np.nan_to_num(1 / divisor)

    def convergence(shear: np.ndarray) -> np.ndarray:
        kappa = invert(shear)
        return np.where(covered, kappa - kappa[covered].mean(), complex(np.nan, np.nan))

    g = _blur(cells.e, sigma) * inverse
    kappa = convergence(g) + mean_kappa
    for _ in range(_MAX_STEPS if reduced_shear else 0):
        focus = 1 - np.minimum(np.nan_to_num(kappa.real), _MAX_CONVERGENCE)
        kappa, last = convergence(g * focus) + mean_kappa, kappa
        if np.nanmax(abs(kappa - last)) < _SETTLED:
            break
    else:
        if reduced_shear:
            raise InputError(
                "the iteration for the reduced shear does not settle, as when the "
                "noise in a cell nears 1; smooth more, or pass reduced_shear=False"
            )
    return cells.result(
        kappa, lambda e: convergence(_blur(e, sigma) * inverse), n_random, seed
    )


def aperture_mass(
    table: ShearSource,
    *,
    radius: float | u.Quantity,
    filter: str = "nfw",
    cell_size: float | u.Quantity | None = None,
    n_random: int = 200,
    seed: int = 0,
) -> MassMap:
    """Map the aperture mass: a weighted mean of the tangential shear about each point.

    It equals the convergence under a filter of zero total, so it needs no shear from
    outside the aperture and a uniform sheet does not change it. The weights ``Q(x)``,
    with ``x`` the distance over ``radius``, have unit integral.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        A shear table, in pixel or sky axes.
    radius : float or `~astropy.units.Quantity`
        The aperture's, in pixels or as an angle.
    filter : {"nfw", "polynomial"}
        The first, ``tanh(x / 0.15) / x`` cut off at both ends, follows a cluster's
        shear and is best for finding one. The second is ``x**2 (1 - x**2)``.
    cell_size : float or `~astropy.units.Quantity`, optional
        At most a fifth of ``radius``, and by default a twentieth.
    n_random, seed : int, optional
        As for `mass_map`.

    Returns
    -------
    map : `MassMap`
        With the aperture mass as ``kappa_e``.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, aperture_mass, simulate_field
    >>> def lens(x, y):
    ...     z = x - 200 + 1j * (y - 300)
    ...     g = -25 * z**2 / (abs(z) ** 2 + 40**2) ** 1.5
    ...     return g.real, g.imag
    >>> field = simulate_field(
    ...     (500, 500), seed=1, shear=lens, spacing=16, galaxy_magnitudes=(23, 24))
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> peak = aperture_mass(table, radius=200).peaks()[0]
    >>> print(f"{peak['significance']:.0f} sigma at {peak['x']:.0f}, {peak['y']:.0f}")
    13 sigma at 197, 303

    With no lens, no peak reaches 4 sigma:

    >>> field = simulate_field((400, 400), seed=1, spacing=16)
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> result = aperture_mass(table, radius=100, cell_size=20)
    >>> print(result.significance.shape, len(result.peaks(threshold=4)))
    (18, 18) 0
    """
    from scipy.signal import oaconvolve

    whole_number("n_random", n_random, 10)
    one_of("filter", filter, ("nfw", "polynomial"))
    reach, grid = _choose_grid(table, "radius", radius, cell_size, 20, 5)
    cells = _Cells(table, grid)
    half = ceil(1.1 * reach)
    if half > 2 * max(grid.shape) + 22:
        raise InputError("the aperture is much wider than the field; reduce its radius")
    # Averaged over 5 x 5 points in each cell, since the direction turns within one.
    steps = (np.arange(5 * (2 * half + 1)) - 2) / 5 - half
    offset = (steps + 1j * steps[:, None]) / reach
    weight = _aperture_filter(abs(offset), filter)
    kernel, weight = (
        values.reshape(2 * half + 1, 5, -1, 5).sum((1, 3)) / weight.sum()
        for values in (-weight * np.exp(-2j * np.angle(offset)), weight)
    )
    inverse = 1 / cells.divisor(oaconvolve(cells.count, weight, "same"))
    # A wide aperture reaches sources from places that have none, where it says little.
    inverse[np.isnan(cells.divisor(_blur(cells.count, reach / 4)))] = np.nan
    size = [fft.next_fast_len(n + 2 * half) for n in grid.shape]
    spectrum, (ny, nx) = fft.fft2(kernel, size), grid.shape

    def operator(e: np.ndarray) -> np.ndarray:
        return fft.ifft2(fft.fft2(e, size) * spectrum)[half:, half:][:ny, :nx] * inverse

    return cells.result(operator(cells.e), operator, n_random, seed)


def _aperture_filter(x: np.ndarray, name: str) -> np.ndarray:
    if name == "polynomial":
        return np.maximum(x**2 * (1 - x**2), 0)
    # Schirmer's filter. Its cuts drop the core, and end it smoothly at x = 1.
    x = x.clip(1e-6, 2)
    return np.tanh(x / 0.15) / x / (1 + np.exp(6 - 150 * x) + np.exp(50 * x - 47))


def _choose_grid(
    table: ShearSource,
    name: str,
    size: float | u.Quantity,
    cell_size: float | u.Quantity | None,
    usual: int,
    least: int,
) -> tuple[float, Grid]:
    """Return a filter's size in cells, of which it spans ``usual`` or at ``least``."""
    if not (length := grid_length(table, size, name)):
        raise InputError(f"{name} must be one positive size, not None")
    side = grid_length(table, cell_size, "cell_size") or length / usual
    if side * least > length * (1 + 1e-9):
        raise InputError(f"cell_size is too coarse; keep it under {size / least:.3g}")
    return length / side, cover(table, side)


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(
        image, sigma, mode="constant", truncate=KERNEL_SIGMAS
    )


def _usual(density: np.ndarray, count: np.ndarray) -> float:
    """Return the median of a map over the cells that hold sources."""
    return float(np.median(density[count > 0]))

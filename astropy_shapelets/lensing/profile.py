"""Tangential and cross shear in annuli about a position."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from numbers import Integral

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..errors import InputError
from ..validation import whole_number
from .annuli import (
    MAX_ANNULI,
    Annuli,
    assign_patches,
    checked_edges,
    find_pairs,
    tangential,
)
from .dataset import Discs, ShearSource, measured_parts
from .positions import (
    Center,
    is_angle,
    is_on_sky,
    locate_pixel,
    pixel_columns,
    read_center,
    read_centers,
    sky_columns,
    sky_offsets,
)
from .sums import Sums
from .terms import ShearTerms, check_shear_columns, is_strong, nothing_measured

__all__ = ["shear_profile"]

#: The names of a shear profile's two values and its count.
SHEAR_NAMES = "g_t", "g_x", "n_sources"
# Enough for a shear to about 0.03, in the one annulus whose size nothing else sets.
_INNERMOST_SOURCES = 100


def shear_profile(
    table: ShearSource,
    center: Center,
    *,
    bins: int | Sequence[float] | u.Quantity = 8,
    local_response: bool = True,
    covariance: bool = False,
    patches: int | None = None,
) -> QTable:
    """Measure the tangential and cross shear about a position, or stacked about many.

    With ``phi`` the direction from the centre, ``g_t + i g_x = -g exp(-2 i phi)``,
    as in TreeCorr. A mass gives a positive ``g_t`` and no ``g_x``.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        From an estimator's ``measure``, in pixel or sky axes.
    center : (float, float) or `~astropy.coordinates.SkyCoord`
        Zero-based ``(x, y)``. For a table in sky axes, also a sky position or a
        pair of angles ``(ra, dec)``; or an array of sky positions to stack.
    bins : int, array_like or `~astropy.units.Quantity`
        Edges of the annuli, in pixels or as angles; or how many annuli. The first
        is then a disc of up to 100 sources and the rest widen logarithmically.
        A stack needs edges.
    local_response : bool
        Make each row the `mean_shear` of its own sources. If false, every source counts
        with the table's mean response, which is steadier in small annuli but holds
        only for weak shear and even depth.
    covariance : bool
        Add the column ``covariance``, the matrix of ``g_t``. It holds the noise of the
        shapes, which annuli share where a source lies near several centres.
    patches : int, optional
        For a stack, take the errors and covariance from a jackknife over this many
        patches of the sky. They then include large-scale structure and the scatter
        among the lenses. Use several times as many patches as annuli, each wider than
        the last annulus.

    Returns
    -------
    profile : `~astropy.table.QTable`
        ``r_min``, ``r_max``, the sources' mean ``radius``, ``g_t``, ``g_x``,
        ``g_t_err``, ``g_x_err`` and ``n_sources``. An annulus with too few galaxies
        is NaN, with infinite errors. In a stack a source counts once for each centre.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, shear_profile, simulate_field
    >>> def lens(x, y):
    ...     z = x - 250 + 1j * (y - 250)
    ...     g = -0.2 * z / z.conjugate()
    ...     return g.real, g.imag
    >>> field = simulate_field((500, 500), seed=1, shear=lens, spacing=18)
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> profile = shear_profile(table, (250, 250), bins=[0, 200, 400])
    >>> print(profile["g_t"].value.round(1))
    [0.2 0.2]
    """
    check_shear_columns(table)
    if isinstance(bins, list | tuple) and any(map(is_angle, bins)):
        bins = u.Quantity(bins)
    unit = u.Quantity(bins).unit if is_angle(bins) else None
    options = {"covariance": covariance, "unit_response": not local_response}
    if patches is not None or (isinstance(center, SkyCoord) and center.size != 1):
        if unit is None:
            raise InputError("to stack, bins must be angles, like [1, 2] * u.arcmin")
        edges = checked_edges(bins)
        lenses = Discs(*read_centers(center), edges[-1] * unit.to(u.rad))
        patch = None if patches is None else assign_patches(lenses, patches)
        annuli = Annuli(edges, patches=patches or 0, **options)
        for pairs in find_pairs(table, lenses):
            where = None if patch is None else patch[pairs.lens]
            annuli.add(pairs.terms, pairs.radius * u.rad.to(unit), patch=where)
    else:
        place, on_sky = read_center(center)
        if on_sky and unit is None:
            if not isinstance(bins, Integral):
                raise InputError(
                    "about a sky position, bins must be angles, like [1, 2] * u.arcmin"
                )
            unit = u.arcmin
        sources = partial(_place, table, place, on_sky, unit)
        by_count = isinstance(bins, Integral)
        edges = (
            spread_edges((r for _, r in sources(np.inf)), bins)
            if by_count
            else checked_edges(bins)
        )
        annuli = Annuli(edges, patches=0, **options)
        for terms, radius in sources(edges[-1]):
            annuli.add(terms, radius)
    strong = is_strong(table) and local_response
    shears, correlation = annuli.solve(strong)
    if not (local_response and shears.n_sources.any()):
        response = _mean_response(table)
        shears = shears if local_response else shears.over(response)
    profile = annuli.table(SHEAR_NAMES, shears, correlation, unit or 1)
    # A fit has to average its model over the redshifts in the same way.
    profile.meta["strong"] = strong
    return profile


def _mean_response(table: ShearSource) -> float:
    """Return that of all the measured sources, of which there must be some."""
    whole = Sums(1)
    for _, terms in measured_parts(table, clusters=False):
        whole.add_response(terms.take(terms.measured))
    if not whole.count[0]:
        raise nothing_measured()
    return whole.mean_response()


def _place(
    table: ShearSource,
    center: tuple[float, float],
    on_sky: bool,
    unit: u.UnitBase | None,
    reach: float,
) -> Iterator[tuple[ShearTerms, np.ndarray]]:
    """Yield the tangential terms and radii of the sources within a radius."""
    sky, near = None, None
    if unit is not None or is_on_sky(table):
        sky = center if on_sky else locate_pixel(table, *center)[0]
        near = None if unit is None else Discs(*sky, reach * unit.to(u.rad))
    for part, terms in measured_parts(table, near=near):
        if unit is None:
            x, y = pixel_columns(part)
            offset, turn = x - center[0] + 1j * (y - center[1]), 0 * x
            radius = abs(offset)
        if sky is not None:
            offset, turn = sky_offsets(*sky_columns(part), sky)
            radius = radius if unit is None else abs(offset) * u.rad.to(unit)
        rows = np.flatnonzero(terms.measured & (radius < reach))
        yield tangential(terms.take(rows), offset[rows], turn[rows]), radius[rows]


def spread_edges(radii: Iterable[np.ndarray], count: object) -> np.ndarray:
    """Return the edges of a disc and of ever wider annuli, given radii in parts."""
    count = whole_number("bins", count, 1, MAX_ANNULI)
    nearest, outer, total = np.zeros(0), 0.0, 0
    for radius in radii:
        nearest = np.sort(np.append(nearest, radius))[: _INNERMOST_SOURCES + 1]
        outer, total = radius.max(initial=outer), total + len(radius)
    if not total:
        raise nothing_measured()
    rank = (total - 1) * min(_INNERMOST_SOURCES / total, 1 / count)
    inner, outer = np.interp(rank, np.arange(len(nearest)), nearest), outer * (1 + 1e-9)
    return np.r_[0, np.geomspace(outer, max(inner, 1e-6 * outer), count)[::-1]]

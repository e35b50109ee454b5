"""Tangential and cross shear in annuli about a position."""

from collections.abc import Sequence
from dataclasses import astuple
from numbers import Integral
from typing import TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from ..errors import InputError
from ..validation import whole_number
from .mean import carry_weight, shear_terms, solve_shear, turned, with_mean_response
from .positions import (
    is_angle,
    is_on_sky,
    locate_pixel,
    pixel_columns,
    sky_columns,
    sky_offsets,
)

__all__ = ["shear_profile"]

Center: TypeAlias = Sequence[float] | SkyCoord

#: More annuli than this are a slip, such as radii given for a count.
MAX_ANNULI = 10_000
# Enough for a shear to about 0.03, in the one annulus whose size nothing else sets.
_INNERMOST_SOURCES = 100


def shear_profile(
    table: Table,
    center: Center,
    *,
    bins: int | Sequence[float] | u.Quantity = 8,
    local_response: bool = True,
) -> QTable:
    """Measure the tangential and cross shear about a position.

    With ``phi`` the direction from the centre, ``g_t + i g_x = -g exp(-2 i phi)``,
    as in TreeCorr. A mass gives a positive ``g_t`` and no ``g_x``.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From an estimator's ``measure``, in pixel or sky axes.
    center : (float, float) or `~astropy.coordinates.SkyCoord`
        Zero-based ``(x, y)``. For a table in sky axes, also a sky position or a
        pair of angles ``(ra, dec)``.
    bins : int, array_like or `~astropy.units.Quantity`
        Edges of the annuli, in pixels or as angles; or how many annuli. The first
        is then a disc of up to 100 sources and the rest widen logarithmically.
    local_response : bool
        Make each row the `mean_shear` of its own sources. If false, every source counts
        with the table's mean response, which is steadier in small annuli but holds
        only for weak shear and even depth.

    Returns
    -------
    profile : `~astropy.table.QTable`
        ``r_min``, ``r_max``, the sources' mean ``radius``, ``g_t``, ``g_x``,
        ``g_t_err``, ``g_x_err`` and ``n_sources``. An annulus with too few galaxies
        is NaN, with infinite errors.
    """
    terms = shear_terms(table)
    by_count = isinstance(bins, Integral)
    if isinstance(bins, list | tuple) and any(map(is_angle, bins)):
        bins = u.Quantity(bins)
    angle_unit = u.Quantity(bins).unit if is_angle(bins) else None
    radius, outward, unit = _place(table, center, angle_unit, by_count)
    rows = carry_weight(terms, radius)
    terms, radius = turned(terms, np.pi / 2 - outward).take(rows), radius[rows]
    terms = terms if local_response else with_mean_response(terms)
    edges = _spread_edges(radius, bins) if by_count else _checked_edges(bins)

    annulus = np.searchsorted(edges, radius, side="right") - 1
    members = [np.flatnonzero(annulus == i) for i in range(len(edges) - 1)]
    middle = [radius[inside].mean() if len(inside) else np.nan for inside in members]
    profile = QTable(
        rows=[astuple(solve_shear(terms.take(inside))) for inside in members],
        names=("g_t", "g_x", "g_t_err", "g_x_err", "n_sources"),
    )
    profile.add_columns(
        [np.array(values) * unit for values in (edges[:-1], edges[1:], middle)],
        indexes=[0, 0, 0],
        names=("r_min", "r_max", "radius"),
    )
    return profile


def _place(
    table: Table,
    center: Center,
    angle_unit: u.UnitBase | None,
    by_count: bool,
) -> tuple[np.ndarray, np.ndarray, u.UnitBase | int]:
    """Return each source's radius, its outward direction and the radius's unit."""
    center, on_sky = _read_center(center)
    if on_sky and angle_unit is None:
        if not by_count:
            raise InputError(
                "about a sky position, bins must be angles, like [1, 2] * u.arcmin"
            )
        angle_unit = u.arcmin
    if angle_unit is None:
        x, y = pixel_columns(table)
        offset = x - center[0] + 1j * (y - center[1])
        if not is_on_sky(table):
            return abs(offset), np.angle(offset), 1
    sky_centre = center if on_sky else locate_pixel(table, *center)[0]
    sky_offset, outward = sky_offsets(*sky_columns(table), sky_centre)
    if angle_unit is None:
        return abs(offset), outward, 1
    return abs(sky_offset) * u.rad.to(angle_unit), outward, angle_unit


def _read_center(center: Center) -> tuple[tuple[float, float], bool]:
    """Return pixels or ICRS radians, and whether it is the latter."""
    if isinstance(center, SkyCoord) and center.size == 1:
        sky = center.reshape(()).icrs
        center = sky.ra, sky.dec
    try:
        pair = u.Quantity(list(center))
    except (TypeError, ValueError):
        pair = u.Quantity([])
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise InputError(
            f"center must be one (x, y) in pixels or one sky position, not {center!r}"
        )
    on_sky = pair.unit != u.one and is_angle(pair)
    first, second = pair.to_value(u.rad) if on_sky else pair.value
    return (first, second), on_sky


def _spread_edges(radius: np.ndarray, count: object) -> np.ndarray:
    count = whole_number("bins", count, 1, MAX_ANNULI)
    outer = radius.max() * (1 + 1e-9)
    inner = np.quantile(radius, min(_INNERMOST_SOURCES / len(radius), 1 / count))
    return np.r_[0, np.geomspace(outer, max(inner, 1e-6 * outer), count)[::-1]]


def _checked_edges(bins: object) -> np.ndarray:
    edges = np.array(bins, dtype=float)
    if not (
        edges.ndim == 1
        and 2 <= len(edges) <= MAX_ANNULI + 1
        and edges[0] >= 0
        and np.all(np.diff(edges) > 0)
    ):
        raise InputError(
            f"bins must be a count, or 2 to {MAX_ANNULI + 1} rising radii, not {bins}"
        )
    return edges

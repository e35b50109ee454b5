"""Where a shear table's sources lie, in the axes that its shears are in."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import ArrayLike

from ..errors import InputError

Center: TypeAlias = Sequence[float] | SkyCoord

# Enough rows to fix a local plane, and near enough that distortion does not bend it.
_NEIGHBOURS = 20


def as_floats(column: ArrayLike) -> np.ndarray:
    """Return a column's values, with NaN where it is masked."""
    values = np.array(getattr(column, "unmasked", column), dtype=float)
    values[np.asarray(getattr(column, "mask", False))] = np.nan
    return values


def lower_meta(table: Table) -> dict[str, Any]:
    """Return a table's ``meta`` with keys in lower case; FITS makes them capitals."""
    return {str(key).lower(): value for key, value in table.meta.items()}


def is_on_sky(table: Table) -> bool:
    """Tell whether a table's ``e`` and ``r`` are in sky axes."""
    has_sky = {"ra", "dec"} <= set(table.colnames)
    return lower_meta(table).get("frame", "sky" if has_sky else "pixel") == "sky"


def pixel_columns(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return ``x, y``, provided that they all belong to one image."""
    if "image" in table.colnames and len(np.unique(table["image"])) > 1:
        raise InputError(
            "the table merges several images, whose pixel positions cannot be "
            "compared; select one image, or measure with a WCS and give positions "
            "and sizes as angles"
        )
    return _column(table, "x", u.pix), _column(table, "y", u.pix)


def whole_table(table: object) -> Table:
    """Return a table, refusing a dataset, whose pixels cannot be tied to the sky."""
    if not isinstance(table, Table):
        raise InputError(
            "a dataset has no one grid of pixels; give positions and sizes as angles"
        )
    return table


def require_sky(table: Table) -> None:
    """Refuse a table that is in pixel axes."""
    if not is_on_sky(table):
        raise InputError(
            "the table is in pixel axes; give positions and sizes in pixels, or "
            "measure with a WCS"
        )


def sky_columns(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return ``ra, dec`` in radians. Columns without a unit are in degrees."""
    require_sky(table)
    ra, dec = (np.radians(_column(table, name, u.deg)) for name in ("ra", "dec"))
    return ra, dec


def _column(table: Table, name: str, unit: u.UnitBase) -> np.ndarray:
    if name not in table.colnames:
        raise InputError(
            f"the table has no column {name}; pass the table that an estimator's "
            "measure returns"
        )
    column = table[name]
    return as_floats(column) * (column.unit.to(unit) if column.unit else 1)


def is_angle(value: object) -> bool:
    """Tell an angle from a number of pixels."""
    unit = getattr(value, "unit", u.pix)
    if not unit.is_equivalent((u.deg, u.pix)):
        raise InputError(f"{value} is neither an angle nor a number of pixels")
    return bool(unit.is_equivalent(u.deg))


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """Return the directions ``(n, 3)`` of positions in radians."""
    level = np.cos(dec)
    return np.column_stack([level * np.cos(ra), level * np.sin(ra), np.sin(dec)])


def mean_direction(total: np.ndarray) -> tuple[float, float]:
    """Return the ``(ra, dec)`` in radians of a sum of `unit_vectors`."""
    x, y, z = total
    return float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y)))


def sky_offsets(
    ra: np.ndarray, dec: np.ndarray, centre: tuple[ArrayLike, ArrayLike]
) -> tuple[np.ndarray, np.ndarray]:
    """Place sources about a centre, or each about its own, all in radians.

    Returns
    -------
    offset : `~numpy.ndarray`
        ``west + i north``, true in distance and in direction from the centre.
    turn : `~numpy.ndarray`
        The angle that carries each source's axes along the sky to the centre's. North
        differs from place to place, so shears add only after this turn.
    """
    sin_0, cos_0, sin, cos = (f(d) for d in (centre[1], dec) for f in (np.sin, np.cos))
    sin_ra, cos_ra = np.sin(ra - centre[0]), np.cos(ra - centre[0])
    direction = -cos * sin_ra + 1j * (sin * cos_0 - cos * sin_0 * cos_ra)
    sine = abs(direction)
    distance = np.arctan2(sine, sin * sin_0 + cos * cos_0 * cos_ra)
    turn = np.arctan2(-sin_ra * (sin + sin_0), cos * cos_0 + (1 + sin * sin_0) * cos_ra)
    return direction * (distance / np.where(sine > 0, sine, 1)), turn


def locate_pixel(table: Table, x: float, y: float) -> tuple[tuple[float, float], float]:
    """Return a pixel's ``(ra, dec)`` and size in radians, from the rows nearest it."""
    xs, ys = pixel_columns(whole_table(table))
    ra, dec = sky_columns(table)
    distance = np.hypot(xs - x, ys - y) + 0 * (ra + dec)
    near = np.argsort(distance)[: min(_NEIGHBOURS, np.isfinite(distance).sum())]
    design = np.column_stack([np.ones(len(near)), xs[near] - x, ys[near] - y])
    if len(near) < 3 or np.linalg.matrix_rank(design) < 3:
        raise InputError(
            "the table has too few sources to tie pixels to the sky; give positions "
            "and sizes as angles"
        )
    origin = ra[near[0]], dec[near[0]]
    offset, _ = sky_offsets(ra[near], dec[near], origin)
    here, along_x, along_y = np.linalg.lstsq(design, offset)[0]
    sky = SkyCoord(*origin, unit="rad").directional_offset_by(
        np.angle(here / 1j) * u.rad, abs(here) * u.rad
    )
    area = abs((along_x.conjugate() * along_y).imag)
    return (sky.ra.radian, sky.dec.radian), float(np.sqrt(area))


def read_center(center: Center) -> tuple[tuple[float, float], bool]:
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
    if on_sky and abs(second) > np.pi / 2:
        raise InputError(f"the centre {pair} has a declination beyond 90 degrees")
    return (first, second), on_sky


def read_centers(centers: object) -> tuple[np.ndarray, np.ndarray]:
    """Return the ICRS ``ra, dec`` in radians of one or more sky positions."""
    if not isinstance(centers, SkyCoord) or not centers.size:
        raise InputError(
            f"the lenses must be a SkyCoord of one or more positions, not {centers!r}"
        )
    sky = centers.icrs.spherical
    ra, dec = np.ravel(sky.lon.radian), np.ravel(sky.lat.radian)
    if (lost := np.flatnonzero(~np.isfinite(ra + dec))).size:
        raise InputError(f"lens {lost[0]} has no finite position")
    return ra, dec

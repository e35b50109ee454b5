"""Where a shear table's sources lie, in the axes that its shears are in."""

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord, angular_separation, position_angle
from astropy.table import Table
from numpy.typing import ArrayLike

from ..errors import InputError

# Enough rows to fix a local plane, and near enough that distortion does not bend it.
_NEIGHBOURS = 20


def as_floats(column: ArrayLike) -> np.ndarray:
    """Return a column's values, with NaN where it is masked."""
    values = np.array(getattr(column, "unmasked", column), dtype=float)
    values[np.asarray(getattr(column, "mask", False))] = np.nan
    return values


def is_on_sky(table: Table) -> bool:
    """Tell whether a table's ``e`` and ``r`` are in sky axes."""
    meta = {str(key).lower(): value for key, value in table.meta.items()}
    has_sky = {"ra", "dec"} <= set(table.colnames)
    return meta.get("frame", "sky" if has_sky else "pixel") == "sky"


def pixel_columns(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return ``x, y``, provided that they all belong to one image."""
    if "image" in table.colnames and len(np.unique(table["image"])) > 1:
        raise InputError(
            "the table merges several images, whose pixel positions cannot be "
            "compared; select one image, or measure with a WCS and give positions "
            "and sizes as angles"
        )
    return _column(table, "x", u.pix), _column(table, "y", u.pix)


def sky_columns(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return ``ra, dec`` in radians. Columns without a unit are in degrees."""
    if not is_on_sky(table):
        raise InputError(
            "the table is in pixel axes; give positions and sizes in pixels, or "
            "measure with a WCS"
        )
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


def mean_direction(ra: np.ndarray, dec: np.ndarray) -> tuple[float, float]:
    """Return the middle of some positions, in radians, wherever they are on the sky."""
    around = np.nanmean(np.cos(dec) * np.exp(1j * ra))
    height = np.nanmean(np.sin(dec))
    return float(np.angle(around) % (2 * np.pi)), float(np.arctan2(height, abs(around)))


def sky_offsets(
    ra: np.ndarray, dec: np.ndarray, centre: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Place sources about a centre, all in radians.

    Returns
    -------
    offset : `~numpy.ndarray`
        ``west + i north``, true in distance and in direction from the centre.
    outward : `~numpy.ndarray`
        The direction away from the centre, anticlockwise from each source's own west.
    """
    distance = np.asarray(angular_separation(*centre, ra, dec))
    offset = 1j * distance * np.exp(1j * position_angle(*centre, ra, dec).radian)
    return offset, position_angle(ra, dec, *centre).radian - np.pi / 2


def locate_pixel(table: Table, x: float, y: float) -> tuple[tuple[float, float], float]:
    """Return a pixel's ``(ra, dec)`` and size in radians, from the rows nearest it."""
    xs, ys = pixel_columns(table)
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


def turns_to_centre(
    ra: np.ndarray, dec: np.ndarray, centre: tuple[float, float]
) -> np.ndarray:
    """Return the angles that carry each source's axes along the sky to a centre's.

    North differs from place to place, so shears add only after this turn.
    """
    offset, outward = sky_offsets(ra, dec, centre)
    turn = np.angle(offset * np.exp(-1j * outward))
    return np.where(offset == 0, 0, turn)

"""Positions and local axes on the sky, for any two-dimensional celestial WCS."""

import re
from collections.abc import Mapping

import numpy as np
from astropy import units as u
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io.fits import Header
from numpy.typing import ArrayLike

from .._typing import WCSLike
from ..errors import InputError, warn

_ARCSEC_PER_RADIAN = 3600 * 180 / np.pi
# In pixels, each way: the Jacobian is that of one whole pixel.
_JACOBIAN_STEP = 0.5
# The FITS longitudes that can be put in the ICRS. astropy would pass off others, such
# as helioecliptic ones, as right ascension.
_LONGITUDES = ("RA", "GLON", "ELON")
_SIP_TERM = re.compile(r"[AB]P?_(\d+_\d+|ORDER|DMAX)")
_LOOK_UP = re.compile(r"(CPDIS|CPERR|DP|D2IM(DIS|ERR)?)\d(\..*)?|D2IMFILE|AXISCORR")
#: The cards by which drizzle and JWST's pipeline mark an image as resampled.
RESAMPLED = ("DRIZCORR", "NDRIZIM", "D001DATA", "S_RESAMP")
# Newton's method doubles its digits at each step, and starts within the distortion.
_NEWTON_STEPS = 12
# In pixels: a step this small has converged, and one this large has run away.
_CONVERGED, _DIVERGED = 1e-5, 1e7


def celestial_wcs(wcs: WCSLike | None) -> WCSLike | None:
    """Return the celestial part of a WCS, or `None` if it has none.

    ``wcs`` is an `astropy.wcs.WCS`, a gwcs object, anything else with astropy's
    shared WCS interface, a FITS header or `None`.
    """
    if wcs is None:
        return None
    from astropy.wcs import WCS, wcsapi

    if isinstance(wcs, Header):
        wcs = WCS(settle_distortion(wcs, "the header"))
    if isinstance(wcs, WCS):
        if not wcs.has_celestial:
            return None
        wcs = wcs if wcs.naxis == 2 else wcs.celestial
        if wcs.sip is not None and not wcs.wcs.ctype[0].endswith("-SIP"):
            warn(
                "the WCS's SIP terms are applied though its CTYPE lacks -SIP; if they "
                "are left over from before the image was resampled, set wcs.sip = None"
            )
    elif isinstance(wcs, wcsapi.BaseLowLevelWCS) and not hasattr(wcs, "pixel_to_world"):
        wcs = wcsapi.HighLevelWCSWrapper(wcs)
    elif not hasattr(wcs, "low_level_wcs"):
        raise InputError(
            f"wcs must be an astropy WCS or a gwcs object, not {type(wcs).__name__}"
        )
    low_level = wcs.low_level_wcs
    on_sky = _find_sky_object(low_level) is not None
    if isinstance(wcs, WCS) and not (on_sky and wcs.wcs.lngtyp in _LONGITUDES):
        raise InputError(
            f"the WCS axes {list(wcs.wcs.ctype)} cannot be converted to RA and Dec; "
            "leave the WCS out to measure in pixel axes"
        )
    if not on_sky:
        return None
    if low_level.pixel_n_dim != 2:
        raise InputError(
            f"the WCS has {low_level.pixel_n_dim} pixel axes; slice it down to the "
            "two of the image"
        )
    return wcs


def is_resampled(header: Mapping[str, object]) -> bool:
    """Tell whether a header says that its image was drizzled onto a new grid."""
    undone = ("OMIT", "SKIPPED", "PERFORM", "INCOMPLETE", "N/A")
    return any(header.get(key, "OMIT") not in undone for key in RESAMPLED)


def settle_distortion(header: Header, name: str) -> Header:
    """Return a header from which astropy will take the distortion that is meant."""
    header = _without_stale_sip(header, name)
    # SCAMP puts a polynomial under plain TAN, which has no parameters on its latitude.
    # If it is only linear, astropy takes it for a change of pole, degrees away.
    axes = [str(header.get(f"CTYPE{axis}")).rstrip() for axis in "12"]
    if all(axis.endswith("-TAN") for axis in axes) and {"PV1_1", "PV2_1"} <= {*header}:
        header = header.copy()
        header["CTYPE1"], header["CTYPE2"] = (axis[:-3] + "TPV" for axis in axes)
    return header


def _without_stale_sip(header: Header, name: str) -> Header:
    """Return a header without SIP terms that its CTYPE does not call for.

    The convention applies them only with ``-SIP``, but astropy always does. Drizzle
    leaves them behind, with look-up tables, in the image that it has freed of both.
    """
    terms = [key for key in header if _SIP_TERM.fullmatch(key)]
    if not terms:
        return header
    if str(header.get("CTYPE1")).rstrip().endswith("-SIP"):
        if "NDRIZIM" in header:
            warn(
                f"{name} is drizzled, yet its CTYPE asks for SIP terms, which are "
                "applied; if they are left over, take -SIP off CTYPE1 and CTYPE2"
            )
        return header
    if is_resampled(header):
        terms += [key for key in header if _LOOK_UP.fullmatch(key)]
    elif not any(re.fullmatch(r"PV[12]_\d+", key) for key in header):
        warn(
            f"the SIP terms of {name} are ignored, since its CTYPE lacks -SIP; if the "
            "image is still distorted, add that to CTYPE1 and CTYPE2"
        )
    return Header([card for card in header.cards if card.keyword not in terms])


def sky_position(
    wcs: WCSLike, x: ArrayLike, y: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return ICRS ``(ra, dec)`` in degrees; NaN where a position is not finite."""
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    ra, dec = np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    good = np.isfinite(x) & np.isfinite(y)
    if good.any():
        sky = _to_sky(wcs, x[good], y[good]).icrs.spherical
        ra[good], dec[good] = sky.lon.degree, sky.lat.degree
    return ra, dec


def pixel_position(
    wcs: WCSLike, ra: ArrayLike, dec: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return zero-based ``(x, y)`` of ICRS positions in degrees.

    Positions that the WCS cannot place, such as the far side of the sky, are NaN.
    """
    ra, dec = np.broadcast_arrays(np.asarray(ra, float), np.asarray(dec, float))
    x, y = np.full(ra.shape, np.nan), np.full(ra.shape, np.nan)
    good = np.isfinite(ra) & (np.abs(dec) <= 90)
    if good.any():
        x[good], y[good] = _invert(wcs, ra[good], dec[good])
    return x, y


def sky_jacobian(wcs: WCSLike, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Return ``d(u, v) / d(x, y)`` in arcseconds, with shape ``(n, 2, 2)``.

    ``u`` points west and ``v`` north in the ICRS, as in GalSim, so an image with
    north up and east left has a positive multiple of the identity.
    """
    x, y = np.broadcast_arrays(np.ravel(x), np.ravel(y))
    dx = _JACOBIAN_STEP * np.array([0, 1, -1, 0, 0])[:, None]
    dy = _JACOBIAN_STEP * np.array([0, 0, 0, 1, -1])[:, None]
    ra, dec = sky_position(wcs, x + dx, y + dy)
    offsets = _project(ra[1:], dec[1:], ra[0], dec[0])
    slopes = (offsets[:, 0::2] - offsets[:, 1::2]) / (2 * _JACOBIAN_STEP)
    return np.moveaxis(slopes, -1, 0)


def _find_sky_object(low_level: WCSLike) -> str | None:
    """Return the name under which a WCS lists its sky coordinates."""
    for name, (kind, *_) in low_level.world_axis_object_classes.items():
        if isinstance(kind, type) and issubclass(kind, SkyCoord):
            return name
    return None


def _to_sky(wcs: WCSLike, x: np.ndarray, y: np.ndarray) -> SkyCoord:
    """Evaluate the WCS as a SkyCoord, also beyond a gwcs's bounding box."""
    from astropy.wcs.wcsapi.high_level_api import values_to_high_level_objects

    if getattr(wcs, "bounding_box", None) is None:
        world = wcs.pixel_to_world(x, y)
    else:
        pixels = (x << u.pix, y << u.pix) if _needs_units(wcs) else (x, y)
        values = [
            u.Quantity(value, unit).value
            for value, unit in zip(
                wcs(*pixels, with_bounding_box=False), wcs.world_axis_units, strict=True
            )
        ]
        world = values_to_high_level_objects(*values, low_level_wcs=wcs)
    objects = world if isinstance(world, list | tuple) else [world]
    sky = next(item for item in objects if isinstance(item, SkyCoord))
    is_ecliptic = "pos.ecliptic.lon" in wcs.low_level_wcs.world_axis_physical_types
    if is_ecliptic and "ecliptic" not in sky.frame.name:
        # astropy labels FITS ecliptic angles with the equatorial frame of RADESYS.
        frame = BarycentricMeanEcliptic(equinox=sky.equinox or "J2000")
        return SkyCoord(sky.spherical.lon, sky.spherical.lat, frame=frame)
    return sky


def _needs_units(gwcs: WCSLike) -> bool:
    return bool(gwcs.forward_transform.uses_quantity)


def _project(
    ra: np.ndarray, dec: np.ndarray, ra_0: np.ndarray, dec_0: np.ndarray
) -> np.ndarray:
    """Return gnomonic (west, north) offsets in arcseconds; NaN on the far side."""
    turn, dec, dec_0 = np.radians(ra - ra_0), np.radians(dec), np.radians(dec_0)
    along = np.cos(dec) * np.cos(turn)
    west = -np.cos(dec) * np.sin(turn)
    north = np.sin(dec) * np.cos(dec_0) - along * np.sin(dec_0)
    depth = np.sin(dec) * np.sin(dec_0) + along * np.cos(dec_0)
    depth = np.where(depth > 0, depth, np.nan)
    return np.stack([west, north]) * (_ARCSEC_PER_RADIAN / depth)


def _invert(wcs: WCSLike, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Invert the WCS by Newton's method, from its tangent plane at the origin.

    This needs only the forward transform, which every WCS has, and one position
    that fails does not stop the others.
    """
    ra_0, dec_0 = sky_position(wcs, 0, 0)
    target = _project(ra, dec, ra_0, dec_0)

    def locate(xy: np.ndarray) -> np.ndarray:
        return _project(*sky_position(wcs, *xy), ra_0, dec_0)

    result = np.full(target.shape, np.nan)
    rows = np.arange(len(ra))
    xy = np.zeros(target.shape)
    for _ in range(_NEWTON_STEPS):
        here = locate(xy)
        (a, c), (b, d) = (locate(xy + step[:, None]) - here for step in np.eye(2))
        du, dv = target[:, rows] - here
        with np.errstate(all="ignore"):
            move = np.stack([d * du - b * dv, a * dv - c * du]) / (a * d - b * c)
        xy = xy + move
        size = np.hypot(*move)
        done = size < _CONVERGED
        result[:, rows[done]] = xy[:, done]
        going = ~done & (size < _DIVERGED)
        rows, xy = rows[going], xy[:, going]
        if not len(rows):
            break
    return result

"""An image's celestial WCS, from its header or from a gwcs stored with it."""

import re
from contextlib import suppress

import numpy as np
from astropy.io import fits

from ..._typing import WCSLike
from ...errors import warn
from ...imaging.wcs import (
    celestial_wcs,
    pixel_position,
    settle_distortion,
    sky_jacobian,
    sky_position,
)
from ..files import quiet
from .header import Cards, read_number

# No camera's pixels are this much longer than wide; a singular matrix gives more.
_MOST_ELONGATED = 1e3
# In pixels. A header's approximation to a gwcs is far closer at the image's middle.
_SAME_PLACE = 2.0
_WCS_NUMBER = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d+_\d+|[AB]P?_(\d+_\d+|ORDER)|L(ON|AT)POLE"
)
_WCS_SCALE = re.compile(r"CDELT\d|(CD|PC)\d+_?\d+")
_SKY_AXIS = re.compile(r"RA--|DEC-|.LON|.LAT")
# The keywords that may end in the letter of an alternative description.
_ALTERNATIVE = r"(C(TYPE|UNIT|RVAL|RPIX|DELT)\d|(CD|PC|PV)\d+_\d+|RADESYS|EQUINOX)"
# Sets of keywords that say one thing in different ways. An extension that has any of
# a set must take none of it from the first HDU: a PC there would hide its own CD.
_RIVALS = tuple(
    map(
        re.compile,
        (
            r"(CD|PC)\d+_?\d+|CROTA\d",
            r"CD\d+_?\d+|CDELT\d",
            r"RADEC?SYS",
            r"EQUINOX|EPOCH",
            r"[AB]P?_(\d+_\d+|ORDER)|PV\d+_\d+",
        ),
    )
)
# The parts of a description of the sky that a mosaic may give once, for all its chips.
_SHARED_PARTS = (
    re.compile(r"CRVAL\d"),
    re.compile(r"CRPIX\d"),
    _WCS_SCALE,
    re.compile(r"RADEC?SYS|EQUINOX"),
)


def inherit_wcs(own: Cards, primary: Cards, *, alone: bool) -> Cards:
    """Return an extension's cards with those that its WCS takes from the first HDU.

    With ``INHERIT = T`` it takes all that it lacks. Without, it does so only if it
    names no sky axes and is ``alone`` or has a reference pixel; if it names them, it
    takes just the parts of which it has nothing.
    """
    rivals = [pattern for pattern in _RIVALS if _has(own, pattern)]
    offered = {
        key: value
        for key, value in primary.items()
        if not any(pattern.fullmatch(key) for pattern in rivals)
    }
    if own.get("INHERIT") is True:
        return offered | own
    if not _names_sky_axes(own):
        return offered | own if alone or "CRPIX1" in own else own
    lacking = [pattern for pattern in _SHARED_PARTS if not _has(own, pattern)]
    taken = [key for key in offered if any(part.fullmatch(key) for part in lacking)]
    return {key: offered[key] for key in taken} | own


def read_wcs(
    cards: Cards, hdus: fits.HDUList | None, shape: tuple[int, ...], name: str
) -> WCSLike | None:
    """Return the celestial WCS or `None`, with a warning if there is a broken one."""
    if not _names_sky_axes(cards := _choose_description(cards)):
        return None
    try:
        header = settle_distortion(_clean_header(cards), name)
        with quiet():
            return _checked(_build_wcs(header, hdus), shape)
    except (ValueError, KeyError, MemoryError) as error:
        warn_unusable(name, error)
        return None


def prefer_gwcs(
    gwcs: WCSLike, other: WCSLike | None, shape: tuple[int, ...], name: str
) -> WCSLike | None:
    """Return a file's gwcs, of which its header's WCS is only an approximation.

    A program that cuts out or re-registers a FITS image leaves the gwcs as it was.
    """
    box = getattr(gwcs, "pixel_bounds", None)
    fits_image = box is None or all(
        abs(high - low - length) <= 1
        for (low, high), length in zip(box, shape[::-1], strict=False)
    )
    if other is not None and not fits_image:
        return other
    try:
        wcs = _checked(celestial_wcs(gwcs), shape)
    except ValueError as error:
        if other is None:
            warn_unusable(name, error)
        return other
    if other is not None:
        middle = (np.array(shape[::-1]) - 1) / 2
        offset = np.hypot(
            *(pixel_position(other, *sky_position(wcs, *middle)) - middle)
        )
        if not offset < _SAME_PLACE:
            warn(
                f"the gwcs of {name} is used, but its header's WCS is {offset:.1f} "
                "pixels away; if the header is the right one, remove the ASDF extension"
            )
    return wcs


def warn_unusable(name: str, cause: object) -> None:
    """Say that an image's WCS is dropped, and why."""
    reason = (str(cause).strip().splitlines() or ["it is broken"])[-1].rstrip(".")
    warn(
        f"the WCS of {name} cannot be used ({reason}), so the shear is in pixel axes; "
        "mend that to get sky axes"
    )


def _has(cards: Cards, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, cards))


def _names_sky_axes(cards: Cards) -> bool:
    """Tell whether a header sets out to give a celestial WCS."""
    types = [value for key, value in cards.items() if re.fullmatch(r"CTYPE\d", key)]
    return any(value is None or _SKY_AXIS.match(str(value)) for value in types)


def _choose_description(cards: Cards) -> Cards:
    """Return the cards of an alternative WCS, if only that one is on the sky."""
    letters = [
        key[-1]
        for key, value in cards.items()
        if re.fullmatch(r"CTYPE1[A-Z]", key) and _SKY_AXIS.match(str(value))
    ]
    if not letters or _names_sky_axes(cards):
        return cards
    pattern = re.compile(_ALTERNATIVE + min(letters))
    return {key[:-1]: value for key, value in cards.items() if pattern.fullmatch(key)}


def _clean_header(cards: Cards) -> fits.Header:
    """Rebuild a header from its sound cards, none of the WCS's being unsound."""
    if not _has(cards, _WCS_SCALE):
        raise ValueError("it has no CD, PC or CDELT")
    header = fits.Header()
    for keyword, value in cards.items():
        if _WCS_NUMBER.fullmatch(keyword):
            if (value := read_number(cards, keyword)) is None:
                raise ValueError(f"{keyword} is not a number")
            value = int(value) if keyword.endswith("ORDER") else value
        if value is not None and not keyword.startswith("NAXIS"):
            with quiet(), suppress(ValueError):
                header[keyword] = value
    return header


def _build_wcs(header: fits.Header, hdus: fits.HDUList | None) -> WCSLike | None:
    from astropy.wcs import WCS

    axes = [i for i in range(1, 10) if _SKY_AXIS.match(str(header.get(f"CTYPE{i}")))]
    if len(axes) != 2:
        raise ValueError("CTYPE does not name two sky axes")
    wcs = WCS(header, hdus, naxis=2 if axes == [1, 2] else axes)
    if not wcs.has_celestial:
        raise ValueError("CTYPE is not a known projection")
    return celestial_wcs(wcs)


def _checked(wcs: WCSLike | None, shape: tuple[int, ...]) -> WCSLike:
    if wcs is not None:
        jacobian = sky_jacobian(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)[0]
        if np.isfinite(jacobian).all() and np.linalg.cond(jacobian) < _MOST_ELONGATED:
            return wcs
    raise ValueError("it does not map the image onto the sky")

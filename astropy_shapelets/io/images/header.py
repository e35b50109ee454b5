"""What an image's header says about the sky and the detector."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..._typing import WCSLike
from ...errors import warn
from ...imaging.wcs import celestial_wcs, sky_jacobian
from ..files import quiet

#: A header's values by keyword: text, numbers, booleans or `None`.
Cards = dict[str, Any]

# No camera's pixels are this much longer than wide; a singular matrix gives more.
_MOST_ELONGATED = 1e3
_WCS_NUMBER = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d+_\d+|[AB]P?_(\d+_\d+|ORDER)|L(ON|AT)POLE"
)
_WCS_SCALE = re.compile(r"CDELT\d|(CD|PC)\d+_?\d+")
_SKY_AXIS = re.compile(r"RA--|DEC-|.LON|.LAT")
_SATURATION_KEYWORDS = ("SATURATE", "SATLEVEL", "SATURATA")
# The mask planes of the Rubin and HSC pipelines that mark good pixels.
_HARMLESS_PLANES = (
    "DETECTED",
    "DETECTED_NEGATIVE",
    "NOT_DEBLENDED",
    "INEXACT_PSF",
    "CLIPPED",
    "REJECTED",
    "SENSOR_EDGE",
)


def read_cards(header: fits.Header) -> Cards:
    """Return a header's values, with `None` for each that cannot be parsed."""
    values: Cards = {}
    with quiet():
        for card in header.cards:
            if card.keyword not in ("", "COMMENT", "HISTORY"):
                values.setdefault(card.keyword.upper(), _read_value(card))
    return values


def read_number(cards: Cards, keyword: str) -> float | None:
    """Return a keyword's value as a finite number, even if it is written as text."""
    with suppress(TypeError, ValueError):
        value = float(str(cards.get(keyword)).upper().replace("D", "E"))
        return value if np.isfinite(value) else None
    return None


def read_unit(cards: Cards) -> u.UnitBase | None:
    """Return BUNIT, if it is a unit that astropy knows."""
    text = cards.get("BUNIT")
    if not isinstance(text, str) or not text.strip():
        return None
    with quiet(), suppress(ValueError):
        return u.Unit(text)
    return None


def read_saturation(cards: Cards) -> float | None:
    """Return the level at which pixels saturate, if the header gives one."""
    levels = (read_number(cards, keyword) for keyword in _SATURATION_KEYWORDS)
    return next((level for level in levels if level and level > 0), None)


def read_bad_bits(cards: Cards) -> int | None:
    """Return the bits that mean a bad pixel, if a mask's header names its planes."""
    planes = (read_number(cards, f"MP_{name}") for name in _HARMLESS_PLANES)
    harmless = sum({1 << int(plane) for plane in planes if plane is not None})
    return ~harmless if harmless else None


def names_sky_axes(cards: Cards) -> bool:
    """Tell whether a header sets out to give a celestial WCS."""
    types = [value for key, value in cards.items() if re.fullmatch(r"CTYPE\d", key)]
    return any(value is None or _SKY_AXIS.match(str(value)) for value in types)


def read_wcs(
    cards: Cards, hdus: fits.HDUList, shape: tuple[int, ...], name: str
) -> WCSLike | None:
    """Return the celestial WCS or `None`, with a warning if there is a broken one."""
    if not names_sky_axes(cards):
        return None
    try:
        with quiet():
            wcs = _build_wcs(_clean_header(cards), hdus)
        jacobian = sky_jacobian(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)[0]
        if (
            not np.isfinite(jacobian).all()
            or np.linalg.cond(jacobian) > _MOST_ELONGATED
        ):
            raise ValueError("it does not map the image onto the sky")
    except (ValueError, KeyError, MemoryError) as error:
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        warn(
            f"the WCS of {name} cannot be used ({reason}), so the shear is in pixel "
            "axes; mend the header to get sky axes"
        )
        return None
    return wcs


def _read_value(card: fits.Card) -> object:
    try:
        value = card.value
    except (fits.VerifyError, ValueError):
        return None
    return "" if isinstance(value, fits.card.Undefined) else value


def _clean_header(cards: Cards) -> fits.Header:
    """Rebuild a header from its sound cards, none of the WCS's being unsound."""
    if not any(_WCS_SCALE.fullmatch(keyword) for keyword in cards):
        raise ValueError("it has no CD, PC or CDELT")
    header = fits.Header()
    for keyword, value in cards.items():
        if _WCS_NUMBER.fullmatch(keyword):
            if (value := read_number(cards, keyword)) is None:
                raise ValueError(f"{keyword} is not a number")
            value = int(value) if keyword.endswith("ORDER") else value
        if value is not None and not keyword.startswith("NAXIS"):
            with suppress(ValueError):
                header[keyword] = value
    return header


def _build_wcs(header: fits.Header, hdus: fits.HDUList) -> WCSLike | None:
    from astropy.wcs import WCS

    axes = [i for i in range(1, 10) if _SKY_AXIS.match(str(header.get(f"CTYPE{i}")))]
    if len(axes) != 2:
        raise ValueError("CTYPE does not name two sky axes")
    wcs = WCS(header, hdus, naxis=2 if axes == [1, 2] else axes)
    if not wcs.has_celestial:
        raise ValueError("CTYPE is not a known projection")
    return celestial_wcs(wcs)

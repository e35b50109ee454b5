"""What an image's header says about the detector, the band and the fluxes."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from ..._typing import WCSLike
from ...imaging.wcs import celestial_wcs, sky_jacobian
from ..files import quiet

#: A header's values by keyword: text, numbers, booleans or `None`.
Cards = dict[str, Any]

_SATURATION_KEYWORDS = ("SATURATE", "SATLEVEL", "SATURATA")
# Where the band may stand, best first. HST's and JWST's cameras have two wheels.
_BAND_KEYWORDS = (
    *("BAND", "FILTBAND", "FILTER", "FPA.FILTER", "FILTNAM1", "FILTNAM2"),
    *("FILTER1", "FILTER2", "FILTER01", "FILTNAME", "ESO INS FILT1 NAME"),
)
_NO_FILTER = re.compile(r"CLEAR.*|_?UNKNOWN_?|NONE|N/A|OPEN|EMPTY|POL\d+\w*|", re.I)
_STSCI_FILTER = re.compile(r"F\d{3,4}[WMN]2?")
# The names that DECam, Pan-STARRS and MegaCam, ZTF, HSC, Rubin and ESO give to filters.
_FILTER_NAMES = (
    r"(\w+) DECam .*",
    r"([ugrizyw])\.(?:MP)?\d+",
    r"(?:ZTF|SDSS)[_ -]?([ugriz])",
    r"HSC-([GRIZY])2?",
    r"([ugrizy])_(?:\d+|sim_.*|SDSS)",
)
# Zero points of the pixel values as they are, and zero points of counts per second.
_ZERO_POINTS = ("MAGZERO", "MAGZP", "PHOTZP", "ZEROPT", "ZEROPNT", "ABMAGZP", "ZPAB")
_RATE_ZERO_POINTS = ("MAGZPT", "MAGZEROP")
_NEAR_INFRARED = ("J", "H", "K", "KS")
# In magnitudes: two cards that agree this well give one zero point, rounded.
_SAME_ZERO_POINT = 0.01
# No camera comes near this. Beyond it lie the 99 and 999 that mean "not calibrated".
_LARGEST_ZERO_POINT = 50
# A nanomaggy is defined as a flux of this magnitude.
_NANOMAGGY = 22.5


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


def read_word(cards: Cards, keyword: str) -> str:
    """Return a keyword's value as text in capitals, which is empty if it is absent."""
    value = cards.get(keyword)
    return "" if value is None else str(value).strip().upper()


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
    levels = (_read_positive(cards, keyword) for keyword in _SATURATION_KEYWORDS)
    return next(filter(None, levels), None)


def read_corner(cards: Cards) -> tuple[float, float]:
    """Return the zero-based place of the first pixel in the detector or parent image.

    Rubin's software gives it in a linear WCS "A", JWST as the subarray's start, and
    HST and IRAF as LTV, the offset from detector to image.
    """
    if read_word(cards, "CTYPE1A") == "LINEAR" and read_number(cards, "CRPIX1A") == 1:
        x, y = (read_number(cards, f"CRVAL{axis}A") or 0 for axis in "12")
    elif "SUBSTRT1" in cards:
        x, y = ((read_number(cards, f"SUBSTRT{axis}") or 1) - 1 for axis in "12")
    else:
        x, y = (-(read_number(cards, f"LTV{axis}") or 0) for axis in "12")
    return x, y


def read_facility(cards: Cards) -> str:
    """Return the names of the telescope, camera and archive, in capitals."""
    return " ".join(read_word(cards, key) for key in ("TELESCOP", "INSTRUME", "ORIGIN"))


def read_band(header: Cards) -> str | None:
    """Return the name of an image's band, such as "r" or "F200W", if it has one.

    A survey's own name for a filter, such as "HSC-I" or "i.00000", is cut to its band.
    """
    # JWST puts some filters in the pupil wheel, behind a wider one or none.
    if _STSCI_FILTER.fullmatch(pupil := read_word(header, "PUPIL")):
        return pupil
    for keyword in _BAND_KEYWORDS:
        name = header.get(keyword)
        if isinstance(name, str) and not _NO_FILTER.fullmatch(name := name.strip()):
            for pattern in _FILTER_NAMES:
                if match := re.fullmatch(pattern, name):
                    return match[1].lower() if name.startswith("HSC") else match[1]
            return name
    return "VIS" if re.search(r"EUCLID VIS", read_facility(header)) else None


def read_zero_point(
    header: Cards, unit: u.UnitBase | None, wcs: WCSLike | None
) -> float | None:
    """Return the AB magnitude of a source whose pixel values sum to 1.

    It is `None` unless the header leaves no doubt: about the magnitude system, and
    about whether its zero point is for the whole exposure or for one second.
    """
    name = read_word(header, "BUNIT").replace(" ", "")
    if re.fullmatch(r"(NANOMAGG(Y|IES)|NMGY)(/PIX(EL)?)?", name) or unit == u.nmgy:
        return _NANOMAGGY
    if name == "DN/S" and (scale := _read_positive(header, "PHOTMJSR")):
        unit = u.Unit(scale * u.MJy / u.sr)
    if unit is not None and (flux := _to_pixel_flux(unit, header, wcs)) is not None:
        return float(flux.to_value(u.ABmag))
    if flux_at_zero := _read_positive(header, "FLUXMAG0"):
        return float(2.5 * np.log10(flux_at_zero))
    is_rate = bool(re.search(r"/S(EC(OND)?)?$|S(\*\*|\^)?\(?-1\)?$", name))
    seconds = 1.0 if is_rate else _read_positive(header, "EXPTIME")
    # What turns a zero point for one second into one for the pixel values.
    longer = None if seconds is None else float(2.5 * np.log10(seconds))
    density, pivot = (_read_positive(header, key) for key in ("PHOTFLAM", "PHOTPLAM"))
    if density and pivot and re.match(r"ELECTRON|COUNT|DN", name):
        flux = density * u.erg / (u.s * u.cm**2 * u.AA)
        magnitude = flux.to_value(u.ABmag, u.spectral_density(pivot * u.AA))
        return None if longer is None else float(magnitude) + longer
    return _read_stated_zero_point(header, longer)


def _to_pixel_flux(
    unit: u.UnitBase, header: Cards, wcs: WCSLike | None
) -> u.Quantity | None:
    """Return the flux density of a pixel whose value is 1, if the unit tells it."""
    for flux in (1 * unit, 1 * unit * u.pix):
        if flux.unit.is_equivalent(u.Jy):
            return flux
    if not unit.is_equivalent(u.Jy / u.sr):
        return None
    # The WCS comes first, since a program that resamples may leave PIXAR_SR as it was.
    if (wcs := celestial_wcs(wcs)) is not None:
        x, y = ((read_number(header, f"NAXIS{axis}") or 0) / 2 for axis in "12")
        return unit * abs(np.linalg.det(sky_jacobian(wcs, x, y)[0])) * u.arcsec**2
    area = _read_positive(header, "PIXAR_SR")
    return None if area is None else unit * area * u.sr


def _read_stated_zero_point(header: Cards, longer: float | None) -> float | None:
    facility = read_facility(header)
    system = read_word(header, "PHOTSYS") + read_word(header, "MAGSYS")
    # IPAC's MAGZP is on the Vega system in the infrared, as are these surveys' own.
    is_infrared = "MAGZP" in header and read_word(header, "FILTER") in _NEAR_INFRARED
    is_infrared |= bool(re.search(r"2MASS|WISE|VISTA|UKIRT|WFCAM", facility))
    if "VEGA" in system or (is_infrared and "AB" not in system):
        return None
    values = _list_zero_points(header, _ZERO_POINTS)
    if not values and longer is not None:
        values = [value + longer for value in _list_zero_points(header, ("FPA.ZP",))]
    # Others use these keywords both ways, which agree only for one second's counts.
    if not values and (not longer or re.search(r"DECAM|EUCLID", facility)):
        rates = _list_zero_points(header, _RATE_ZERO_POINTS)
        values = [value + (longer or 0) for value in rates]
    return values[0] if values and np.ptp(values) < _SAME_ZERO_POINT else None


def _list_zero_points(header: Cards, keywords: tuple[str, ...]) -> list[float]:
    # Zero means "not calibrated", except in ESO's PHOTZP, where it is a true value.
    return [
        value
        for keyword in keywords
        if (value := read_number(header, keyword)) is not None
        and (0 < value < _LARGEST_ZERO_POINT or (keyword, value) == ("PHOTZP", 0))
    ]


def _read_positive(cards: Cards, keyword: str) -> float | None:
    value = read_number(cards, keyword)
    return value if value and value > 0 else None


def _read_value(card: fits.Card) -> object:
    try:
        value = card.value
    except (fits.VerifyError, ValueError):
        return None
    return "" if isinstance(value, fits.card.Undefined) else value

"""From the numbers that a file stores to fluxes, and from flags to bad pixels."""

import re
from collections.abc import Iterator

import numpy as np

from ..._typing import PathLike
from ...errors import InputError, warn
from ...imaging.exposure import Plane, as_plane
from ...imaging.tiles import LazyImage, Region
from ..files import reading
from .header import Cards, read_facility, read_number, read_word
from .layout import ImageHdu

#: The cards that say how pixels are stored, and so are untrue of those that are read.
STORAGE_KEYWORDS = ("BSCALE", "BZERO", "BLANK", "BSOFTEN", "BOFFSET")
# Pan-STARRS stores asinh magnitudes, whose unit is Pogson's 2.5 / ln(10).
_POGSON = 2.5 / np.log(10)
# A stored value of 30 would be a flux 1e12 times the noise.
_LARGEST_ASINH = 30
# The names under which a mask's header lists bits that are set on good pixels.
_HARMLESS_NAMES = {
    # Rubin and HSC
    *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "INEXACT_PSF", "CLIPPED"),
    *("REJECTED", "SENSOR_EDGE", "CROSSTALK", "INJECTED", "INJECTED_TEMPLATE", "FAKE"),
    # Pan-STARRS
    *("STARCORE", "CONV.POOR"),
    # The Legacy Surveys
    *("NPRIMARY", "WISEM1", "WISEM2", "BAILOUT", "MEDIUM", "GALAXY", "SUB_BLOB"),
}
# ZTF's two kinds of detection. Its headers, like PTF's, describe each bit.
_ZTF_HARMLESS = (1, 11)
_ZTF_SOURCE = re.compile(r"CONTAINS.*(DETECTION|SOURCE)", re.I)
_BITS = 64
# Euclid VIS: EXTOBJ, STARSIGNAL, CTICORRECTION, STITCHBLOCK and OBJECTS.
_EUCLID_HARMLESS = (13, 18, 20, 23, 24)
# JWST and Roman: DO_NOT_USE and NON_SCIENCE. Their other bits mark pixels that have a
# good value, such as a star's core that saturated only late in the ramp.
_STSCI_BAD = 1 << 0 | 1 << 9


def read_plane(
    image: ImageHdu, path: PathLike, shape: tuple[int, ...] | None = None
) -> Plane:
    """Return an HDU's pixels, which are made linear as they are read."""
    plane = _read_scaled(image, path, shape)
    softening = _read_scaling(image, "BSOFTEN", path)
    if not softening:
        return plane
    offset = _read_scaling(image, "BOFFSET", path) or 0.0
    # Every eighth row meets some bright pixel, and keeps a large image on disk.
    sample = np.asarray(plane[::8, :], float)
    if np.any(np.abs(sample[np.isfinite(sample)]) > _LARGEST_ASINH):
        warn(
            f"{path} has BSOFTEN, but pixels too large for Pan-STARRS' asinh scaling, "
            "so they are taken as linear; remove BSOFTEN and BOFFSET if they are"
        )
        return plane

    def unsoften(region: Region) -> np.ndarray:
        with np.errstate(over="ignore"):
            return offset + 2 * softening * np.sinh(
                plane[region].astype(float) / _POGSON
            )

    return LazyImage(plane.shape, unsoften)


def read_mask(
    image: ImageHdu,
    path: PathLike,
    shape: tuple[int, ...],
    bits: int | None,
    cards: Cards,
) -> Plane:
    """Return a plane that is non-zero where any of the bad ``bits`` is set.

    By default they are those that the instrument of the header ``cards`` counts as bad.
    """
    plane = _read_scaled(image, path, shape)
    bits = _find_bad_bits(image, cards) if bits is None else bits
    if bits is None:
        return plane
    chosen = np.uint64(bits % 2**_BITS)
    # Pan-STARRS' image is itself blank where it has no data, so its mask's blanks add
    # nothing; and a mask that is stored with BLANK = 0 is blank at every good pixel.
    blank_is_bad = "MSKNUM" not in cards

    def test_bits(region: Region) -> np.ndarray:
        values = plane[region]
        whole = np.nan_to_num(values, posinf=0, neginf=0).astype(np.int64)
        if values.dtype.kind == "i" and values.itemsize < 8:
            # The top bit of a signed integer must not spill into those above it.
            whole &= 2 ** (8 * values.itemsize) - 1
        bad = whole.view(np.uint64) & chosen != 0
        return bad | ~np.isfinite(values) if blank_is_bad else bad

    return LazyImage(shape, test_bits)


def _find_bad_bits(image: ImageHdu, cards: Cards) -> int | None:
    """Return the bits that mean a bad pixel, or `None` if nothing tells."""
    facility = read_facility(cards)
    if image.name == "DQ" and re.search(
        r"\b(JWST|NIRCAM|NIRISS|MIRI|ROMAN)\b", facility
    ):
        return _STSCI_BAD
    harmless = {bit for name, bit in _list_named_bits(cards) if name in _HARMLESS_NAMES}
    for keyword in image.cards:
        if match := re.fullmatch(r"BIT(\d\d?)", keyword):
            with reading(image.name):
                text = image.hdu.header.cards[keyword].image
            harmless |= {int(match[1])} if _ZTF_SOURCE.search(text) else set()
    if re.search(r"\b(ZTF|ZWICKY)", facility):
        harmless |= set(_ZTF_HARMLESS)
    if "EUCLID" in facility and "VIS" in facility:
        harmless |= set(_EUCLID_HARMLESS)
    known = {int(bit) for bit in harmless if bit is not None and 0 <= bit < _BITS}
    return ~sum(1 << bit for bit in known) if known else None


def _list_named_bits(cards: Cards) -> Iterator[tuple[str, float | None]]:
    """Yield names and bit numbers, as Rubin, Pan-STARRS and the Legacy Surveys list."""
    for keyword in cards:
        if keyword.startswith("MP_"):
            yield keyword[3:], read_number(cards, keyword)
        elif keyword.startswith("MSKNAM"):
            value = read_number(cards, f"MSKVAL{keyword[6:]}") or 0
            yield read_word(cards, keyword), np.log2(value) if value > 0 else None
        elif match := re.fullmatch(r"MBIT_(\d+)", keyword):
            yield read_word(cards, keyword), int(match[1])


def _read_scaled(
    image: ImageHdu, path: PathLike, shape: tuple[int, ...] | None
) -> Plane:
    """Return an HDU's pixels, with BSCALE, BZERO and BLANK applied when read."""
    with reading(path):
        stored = image.hdu.data
    raw = as_plane(stored, f"{path}[{image.index}]", shape)
    scale, zero, blank = (
        _read_scaling(image, keyword, path) for keyword in ("BSCALE", "BZERO", "BLANK")
    )
    scale, zero = 1.0 if scale is None else scale, zero or 0.0
    blank = blank if raw.dtype.kind in "iu" else None
    if (scale, zero, blank) == (1, 0, None):
        return raw
    top_bit = 1 << (8 * raw.itemsize - 1)

    def convert(region: Region) -> np.ndarray:
        part = raw[region]
        if raw.dtype.kind == "i" and (scale, zero) == (1, top_bit):
            # Unsigned 64-bit integers would lose their low bits as floats.
            values = part.astype(f"u{raw.itemsize}") ^ top_bit
        else:
            values = part.astype(float) * scale + zero
        return values if blank is None else np.where(part == blank, np.nan, values)

    return LazyImage(raw.shape, convert)


def _read_scaling(image: ImageHdu, keyword: str, path: PathLike) -> float | None:
    value = read_number(image.cards, keyword)
    if value is None and keyword != "BLANK" and image.cards.get(keyword, "") != "":
        raise InputError(f"{keyword} of {path} is not a number; mend that header card")
    return value

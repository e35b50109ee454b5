"""Which HDUs of a FITS file are science images, and which go with each."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits

from ..._typing import PathLike
from ...errors import InputError
from .header import Cards, read_cards, read_word

HduKey = int | str | tuple[str, int]

_NAMES = {
    "science": "SCI SCIENCE IMAGE",
    "error": "ERR ERRS ERROR SIGMA RMS NOISE STD STDDEV UNC UNCERT UNCERTAINTY",
    "variance": "VAR VARIANCE",
    "weight": "WHT WGT WT WEIGHT WEIGHTS IVAR INVVAR IVM INVERSEVARIANCE",
    "mask": "DQ MASK MSK FLAG FLAGS FLG BPM QUALITY",
    "other": "AREA BACK BACKGROUND BKG CON CTX D2IMARR EXP EXPMAP MODEL PSF PSFIMAGE "
    "SAMP SEG SEGMAP SKY TIME WCSDVARR WMAP",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# As many HDUs as fit in a line of a message.
_LISTED = 8
# JWST's and Roman's terms of the variance, which their ERR already sums.
_PARTIAL_VARIANCES = ("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT", "VAR_SKY")
# What astropy's CCDData writes as UTYPE.
_UNCERTAINTY_CLASSES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}
# Where a role may stand besides EXTNAME: in Rubin's and HSC's files, DES's and ESO's.
_ROLE_KEYWORDS = ("EXTTYPE", "DES_EXT", "HDUCLAS2")
# The kinds of error that ESO's HDUCLAS3 names.
_ESO_ERRORS = {"MSE": "variance", "RMSE": "error", "INVMSE": "weight"}


@dataclass(frozen=True)
class ImageHdu:
    """An HDU that holds pixels.

    ``role`` is a key of ``_NAMES``, or `None` if the name does not tell. ``group`` is
    what the HDUs of one chip share: the rest of the name, and EXTVER.
    """

    index: int
    hdu: fits.ImageHDU
    cards: Cards
    name: str
    role: str | None
    group: tuple[str, int]


def list_images(hdus: fits.HDUList) -> list[ImageHdu]:
    """Return the HDUs that have at least two axes longer than one pixel."""
    return [
        describe_hdu(index, hdu, read_cards(hdu.header))
        for index, hdu in enumerate(hdus)
        if hdu.is_image and sum(length > 1 for length in hdu.shape) >= 2
    ]


def describe_hdu(index: int, hdu: fits.ImageHDU, cards: Cards) -> ImageHdu:
    """Work out an image's name, role and chip from its header."""
    # Tile compression gives this name to any HDU that has none.
    name = read_word(cards, "EXTNAME").replace("COMPRESSED_IMAGE", "")
    role, rest = _interpret_name(name)
    for keyword in _ROLE_KEYWORDS:
        word = read_word(cards, keyword)
        stated = _interpret_name(word)[0]
        # "IMAGE" may only mean "not a table", so it yields to any other role.
        if stated and role in (None, "science"):
            name, role = name or word, stated
    if read_word(cards, "HDUCLAS2") == "ERROR" and "HDUCLAS3" in cards:
        role = _ESO_ERRORS.get(read_word(cards, "HDUCLAS3"), "other")
    role = _UNCERTAINTY_CLASSES.get(cards.get("UTYPE", ""), role)
    return ImageHdu(index, hdu, cards, name, role, (rest, cards.get("EXTVER") or 1))


def list_science(images: list[ImageHdu]) -> list[ImageHdu]:
    """Return the HDUs named as science, or else those not named as anything."""
    named = [image for image in images if image.role == "science"]
    return named or [image for image in images if image.role is None]


def find_place(chip: ImageHdu, images: list[ImageHdu]) -> int | None:
    """Return an HDU's place among some, counted from 0."""
    return next((n for n, i in enumerate(images) if i.index == chip.index), None)


def select_hdus(images: list[ImageHdu], key: HduKey, path: PathLike) -> list[ImageHdu]:
    """Return the images with a number, a name, or a name and version ("SCI,2")."""
    text = ",".join(map(str, key)) if isinstance(key, tuple) else str(key)
    name, _, version = (part.strip() for part in text.upper().partition(","))
    chosen = [i for i in images if text == str(i.index)] or [
        image
        for image in images
        if name == (image.name or ("PRIMARY" if image.index == 0 else None))
        and version in ("", str(image.group[1]))
    ]
    if not chosen:
        raise InputError(
            f"{path} has no image in HDU {text}; its images are {describe(images)}"
        )
    return chosen


def describe(images: list[ImageHdu]) -> str:
    """List HDUs for a message."""
    names = [f"{i.index} ({i.name})" if i.name else str(i.index) for i in images]
    return "HDU " + ", ".join(names[:_LISTED]) + (", ..." if names[_LISTED:] else "")


def find_companions(chip: ImageHdu, images: list[ImageHdu]) -> dict[str, ImageHdu]:
    """Return a chip's noise and mask HDUs, by role.

    They share its name and version, or else follow it in the file.
    """
    science = list_science(images)
    if chip.role not in ("science", None):
        return {}
    others = [image for image in images if image.role not in ("science", None, "other")]
    if len(science) > 1:
        distinct = len({image.group for image in science}) == len(science)
        matched = [image for image in others if image.group == chip.group]
        repeated = len({(i.role, i.name, i.group) for i in others}) < len(others)
        if distinct and matched and not repeated:
            others = matched
        else:
            others = _match_by_order(chip, science, others)
    return {str(image.role): image for image in reversed(others)}


def match_hdu(
    chip: ImageHdu,
    science: list[ImageHdu],
    images: list[ImageHdu],
    role: str,
    path: PathLike,
) -> ImageHdu:
    """Return the HDU of a separate noise or mask file that belongs to a chip."""
    choices = [i for i in images if i.role == role] or list_science(images) or images
    same = [image for image in choices if image.group == chip.group]
    unique = [image.group for image in science].count(chip.group) == 1
    if len(same) == 1 and unique and (len(science) > 1 or chip.group != ("", 1)):
        return same[0]
    if len(choices) == 1:
        return choices[0]
    if (
        len(choices) == len(science)
        and (place := find_place(chip, science)) is not None
    ):
        return choices[place]
    raise InputError(
        f"it is not clear which of {describe(choices)} of {path} is the {role} for "
        f"HDU {chip.index} of the image; name it, as in '{path}[{choices[0].index}]'"
    )


def split_hdu_suffix(path: PathLike) -> tuple[Path, str | None]:
    """Split ``image.fits[SCI,2]`` into the file and the HDU, which may be absent."""
    text = os.fspath(path)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", text)
    if match and not os.path.exists(text):
        return Path(match[1]).expanduser(), match[2]
    return Path(text).expanduser(), None


def _interpret_name(name: str) -> tuple[str | None, str]:
    """Return the role that an EXTNAME such as ``CCD1.RMS`` names, and the rest."""
    if any(term in name for term in _PARTIAL_VARIANCES):
        return "other", ""
    if (joined := re.sub(r"[\W_]", "", name)) in _ROLES:
        return _ROLES[joined], ""
    words = re.findall(r"[A-Z]+|\d+", name)
    for place in (-1, 0) if words else ():
        if words[place] in _ROLES:
            role = _ROLES[words.pop(place)]
            return role, ".".join(words)
    return None, ".".join(words)


def _match_by_order(
    chip: ImageHdu, science: list[ImageHdu], others: list[ImageHdu]
) -> list[ImageHdu]:
    if (place := find_place(chip, science)) is None:
        return []
    matched = []
    end = science[place + 1].index if place + 1 < len(science) else float("inf")
    for name in dict.fromkeys(image.name for image in others):
        alike = [image for image in others if image.name == name]
        if len(alike) == len(science):
            matched.append(alike[place])
        else:
            matched += [image for image in alike if chip.index < image.index < end]
    return matched

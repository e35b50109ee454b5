"""Grids of PSF images over a detector: STScI's STDPSF files, and STPSF's.

They are read here, and not by photutils, whose releases place STPSF's planes in two
different ways, each right for only some files.
"""

import re

import numpy as np
from astropy.nddata import NDData

from ..._typing import PathLike, PSFLike
from ...errors import InputError, warn
from ...imaging.wcs import is_resampled
from ..files import reading
from ..images.chips import Chip
from ..images.header import Cards, read_corner, read_number, read_word
from ..images.layout import ImageHdu
from .images import checked_pixels

# STDPSF files do not say it, but all have four samples to a pixel.
_STDPSF_OVERSAMPLING = 4
# The STDPSF files that tile several detectors, known by their number of images. Each
# has the detectors' height and width, then their names with their row and column in
# the file. ACS and WFC3 put chip 2 first, here and in their images.
_TWO_CHIPS = (2048, 4096), {"CCD2": (0, 0), "CCD1": (1, 0)}
_MOSAICS = {
    56: _TWO_CHIPS,
    90: _TWO_CHIPS,
    36: ((800, 800), {"CCD1": (1, 1), "CCD2": (1, 0), "CCD3": (0, 0), "CCD4": (0, 1)}),
    200: (
        (2048, 2048),
        {"NRCA1": (0, 0), "NRCA2": (1, 0), "NRCA3": (0, 1), "NRCA4": (1, 1)}
        | {"NRCB1": (1, 3), "NRCB2": (0, 3), "NRCB3": (1, 2), "NRCB4": (0, 2)},
    ),
}
# From this day, and so from release 1.3, STPSF saves its planes sorted by y and then x,
# while its header still lists the positions in the order in which it computed them.
_SORTED_SINCE, _LAST_UNSORTED, _FIRST_SORTED = "2023-12-11", (1, 2, 1), (1, 3)


def is_grid(image: ImageHdu) -> bool:
    """Tell a grid of PSFs from a single image."""
    return bool(image.cards.keys() & {"NXPSFS", "DET_YX0"})


def read_psf_grid(image: ImageHdu, path: PathLike, chip: Chip) -> PSFLike:
    """Return a ``GriddedPSFModel`` in the pixels of a chip, which may be a subarray."""
    from photutils.psf import GriddedPSFModel

    cards = image.cards
    with reading(path):
        planes = np.reshape(image.hdu.data, (-1, *image.hdu.shape[-2:]))
        planes = planes * (read_number(cards, "BSCALE") or 1.0)
        planes = planes + (read_number(cards, "BZERO") or 0.0)
        if "NXPSFS" in cards:
            planes, places = _read_stdpsf(planes, cards, path, chip)
            oversampling = _STDPSF_OVERSAMPLING
        else:
            places, oversampling = _read_places(cards, len(planes)), cards["OVERSAMP"]
    if "NXPSFS" not in cards and _is_saved_sorted(cards, places, path):
        places = places[np.lexsort(places.T)]
    chip.check_model(cards, path)
    if is_resampled(chip.cards) and len(planes) > 1:
        warn(
            f"{path} is a grid over a detector, but the image is resampled, which "
            "turns and widens its PSF; build one from the image's own stars instead"
        )
    meta = {key.lower(): value for key, value in cards.items()}
    meta |= {
        "grid_xypos": places - read_corner(chip.cards),
        "oversampling": oversampling,
    }
    checked = np.array([checked_pixels(plane, path) for plane in planes])
    try:
        return GriddedPSFModel(NDData(checked, meta=meta))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not a usable grid of PSFs: {error}") from error


def _read_stdpsf(
    planes: np.ndarray, cards: Cards, path: PathLike, chip: Chip
) -> tuple[np.ndarray, np.ndarray]:
    """Return one detector's images, x running fastest, and their zero-based places."""
    y, x = _read_axis(cards, "JPSFY", "NYPSFS"), _read_axis(cards, "IPSFX", "NXPSFS")
    grid = planes.reshape(len(y), len(x), *planes.shape[1:])
    if len(planes) in _MOSAICS:
        (height, width), detectors = _MOSAICS[len(planes)]
        tiles = list(detectors.values())
        row, column = tiles[chip.find(list(detectors), path)]
        rows, columns = np.max(tiles, axis=0) + 1
        grid = np.split(np.split(grid, rows)[row], columns, axis=1)[column]
        y = np.split(y, rows)[row] - row * height
        x = np.split(x, columns)[column] - column * width
    places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return grid.reshape(-1, *planes.shape[1:]), places


def _read_axis(cards: Cards, prefix: str, count: str) -> np.ndarray:
    """Read one-based positions, which stand one to a card, or five."""
    keys = sorted(key for key in cards if key.startswith(prefix))
    values = " ".join(str(cards[key]) for key in keys).split()
    return np.array(values[: cards[count]], dtype=float) - 1


def _read_places(cards: Cards, count: int) -> np.ndarray:
    """Return the ``(x, y)`` in STPSF's cards, such as "(0.0, np.float64(2047.0))"."""
    texts = [cards[f"DET_YX{number}"] for number in range(count)]
    pairs = [re.sub(r"np\.\w+|[()]", "", text).split(",") for text in texts]
    return np.array(pairs, dtype=float).reshape(count, 2)[:, ::-1]


def _is_saved_sorted(cards: Cards, places: np.ndarray, path: PathLike) -> bool:
    """Tell whether the STPSF that wrote a grid sorted it without saying so."""
    text = read_word(cards, "VERSION")
    version = tuple(map(int, re.findall(r"\d+", text)[:3]))
    if version <= _LAST_UNSORTED:
        return False
    if version >= _FIRST_SORTED and not text.startswith("1.3.0.DEV"):
        return True
    # A version between the two releases may be from either side of the change.
    is_late = read_word(cards, "DATE") >= _SORTED_SINCE
    if is_late and np.any(np.diff(np.lexsort(places.T)) != 1):
        warn(
            f"{path} is from WebbPSF {text.lower()}, which may or may not have sorted "
            "its planes; they are taken as sorted, but make it again to be sure"
        )
    return is_late

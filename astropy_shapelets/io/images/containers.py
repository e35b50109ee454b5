"""The files that images come in: FITS, FITS with an ASDF extension, and ASDF."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..._typing import PathLike, WCSLike
from ...errors import InputError, import_extra
from ..afw import Archive
from ..files import first_line, open_binary, open_fits, quiet, reading
from .header import Cards, read_cards
from .layout import ImageHdu, describe_hdu, list_images

# The arrays of a Roman or JWST data model, and the names that FITS gives them.
_ARRAYS = {"data": "SCI", "err": "ERR", "dq": "DQ", "weight": "WHT", "wht": "WHT"}
# Where Roman's and JWST's data models keep what FITS keeps under a keyword.
_META = (
    ("TELESCOP", "telescope"),
    ("INSTRUME", "instrument.name"),
    ("DETECTOR", "instrument.detector"),
    ("FILTER", "instrument.optical_element"),
    ("FILTER", "basic.optical_element"),
    ("FILTER", "instrument.filter"),
    ("PUPIL", "instrument.pupil"),
    ("BUNIT", "bunit_data"),
    ("PHOTMJSR", "photometry.conversion_megajanskys"),
    ("S_FLUX", "cal_step.flux"),
    ("S_RESAMP", "cal_step.resample"),
)


@dataclass(frozen=True)
class Container:
    """An open file: its images, and the cards that describe them all.

    ``gwcs`` is the one stored in it, or the reason that this could not be loaded.
    """

    images: list[ImageHdu]
    primary: Cards
    hdus: fits.HDUList | None = None
    gwcs: WCSLike | Exception | None = None


@dataclass
class _Array:
    """An array of an ASDF file, which stands in for an HDU."""

    stored: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def data(self) -> np.ndarray:
        return np.asarray(self.stored)


@contextmanager
def open_container(path: PathLike) -> Iterator[Container]:
    """Open a file that holds at least one image."""
    with open_binary(path) as stream:
        if stream.read(5) == b"#ASDF":
            with _open_asdf(stream, path) as tree:
                yield _read_tree(tree, path)
            return
        with open_fits(path, stream) as hdus:
            with reading(path):
                images, primary = list_images(hdus), read_cards(hdus[0].header)
                if "AR_HDU" in primary:
                    primary |= Archive(hdus).read_cards()
            if not images:
                raise InputError(f"{path} holds no 2-D image; check the file's name")
            yield Container(images, primary, hdus, _read_embedded_gwcs(hdus, path))


@contextmanager
def _open_asdf(stream: IO[bytes], path: PathLike) -> Iterator[Mapping[str, Any]]:
    """Yield a tree whose nodes load when touched; others' tags stay plain mappings."""
    import asdf

    # asdf reads through the descriptor, which a buffered seek may leave where it was.
    stream.seek(0, io.SEEK_END)
    stream.seek(0)
    with reading(path):
        file = asdf.open(
            stream,
            lazy_tree=True,
            memmap=False,
            ignore_unrecognized_tag=True,
            ignore_missing_extensions=True,
        )
    with file:
        yield file.tree


def _read_tree(tree: Mapping[str, Any], path: PathLike) -> Container:
    """Take the arrays of a data model, which Roman keeps under ``roman``."""
    with reading(path):
        model = tree.get("roman", tree)
        arrays = {name: model[key] for key, name in _ARRAYS.items() if key in model}
        if len(getattr(arrays.get("SCI"), "shape", ())) < 2:
            raise InputError(
                f"{path} holds no image under 'data' or 'roman/data'; give a "
                "calibrated exposure or a mosaic"
            )
        primary = _read_model_cards(model, "roman" in tree)
        images = []
        for index, (name, array) in enumerate(arrays.items(), start=1):
            cards: Cards = {"EXTNAME": name}
            cards |= zip(("NAXIS1", "NAXIS2"), np.shape(array)[::-1], strict=False)
            if unit := getattr(array, "unit", None):
                cards["BUNIT"] = str(unit)
            if getattr(array, "size", 0):
                images.append(describe_hdu(index, _Array(array), cards))
    return Container(images, primary, gwcs=_read_gwcs(model))


def _read_model_cards(model: Mapping[str, Any], is_roman: bool) -> Cards:
    """Return what a data model's ``meta`` says, under the keywords of JWST's FITS."""
    cards: Cards = {}
    for keyword, place in _META:
        value: Any = model.get("meta")
        for key in place.split("."):
            value = value.get(key) if isinstance(value, Mapping) else None
        if isinstance(value := getattr(value, "value", value), str | int | float):
            cards.setdefault(keyword, value)
    if is_roman:
        # Only a mosaic has weights; an exposure is in MJy/sr once its flux step is run.
        is_scaled = "weight" in model or cards.get("S_FLUX") == "COMPLETE"
        cards |= {"TELESCOP": "ROMAN", "BUNIT": "MJy/sr" if is_scaled else "DN/s"}
    return cards


def _read_embedded_gwcs(
    hdus: fits.HDUList, path: PathLike
) -> WCSLike | Exception | None:
    """Return the gwcs in the table of bytes that JWST's pipeline appends."""
    with reading(path):
        found = [hdu for hdu in hdus if hdu.name == "ASDF" and hdu.data is not None]
    if not found:
        return None
    try:
        with _open_asdf(io.BytesIO(found[0].data.tobytes()), "its ASDF part") as tree:
            return _read_gwcs(tree)
    except InputError as error:
        return error


def _read_gwcs(model: Mapping[str, Any]) -> WCSLike | Exception | None:
    try:
        with quiet():
            wcs = model.get("meta", {}).get("wcs", model.get("wcs"))
            if wcs is None or hasattr(wcs, "low_level_wcs"):
                # A copy holds its own look-up tables, so it outlives the file.
                return deepcopy(wcs)
        import_extra("gwcs", "space")
    # A transform may need any other package, each of which fails in its own way.
    except Exception as error:
        return (
            error if isinstance(error, ImportError) else ValueError(first_line(error))
        )
    return ValueError("it is of an unknown kind; upgrade gwcs")

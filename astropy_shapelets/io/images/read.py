"""Read images with their noise maps and masks."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from astropy.nddata import (
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)

from ..._typing import PathLike, WCSLike
from ...errors import InputError, warn
from ...imaging.exposure import Exposure, NoiseKind
from ...imaging.masks import find_masked_sources
from ...imaging.tiles import LazyImage
from ...imaging.wcs import RESAMPLED
from ..files import bare_name
from . import layout
from .chips import Chip
from .containers import Container, open_container
from .header import Cards, read_unit
from .layout import HduKey, ImageHdu
from .pixels import STORAGE_KEYWORDS, read_mask, read_plane
from .wcs import inherit_wcs, prefer_gwcs, read_wcs, warn_unusable

__all__ = ["read_image"]

_UNCERTAINTIES: dict[NoiseKind, type] = {
    "error": StdDevUncertainty,
    "variance": VarianceUncertainty,
    "weight": InverseVariance,
}
# The cards that are true of a whole observation, whatever an extension's INHERIT says.
_OBSERVATION = re.compile(r"TELESCOP|INSTRUME|DETECTOR|FILT\w*|PUPIL|BAND|EXPTIME")


@dataclass(frozen=True)
class ImageFiles:
    """The files that make up an image. A noise map may be one number instead."""

    image: PathLike
    hdu: HduKey | None = None
    error: PathLike | float | None = None
    variance: PathLike | float | None = None
    weight: PathLike | float | None = None
    mask: PathLike | None = None
    mask_bits: int | None = None

    def __post_init__(self) -> None:
        if len(self.list_noise()) > 1:
            raise InputError("give only one of error, variance and weight")

    def list_noise(self) -> list[NoiseKind]:
        """Return the kinds of noise that were given."""
        return [kind for kind in _UNCERTAINTIES if getattr(self, kind) is not None]


class ImageFile:
    """An open file, whose science HDUs are read one at a time.

    Attributes
    ----------
    science : list of `ImageHdu`
        Every science HDU in the file.
    chips : list of `ImageHdu`
        The HDUs to measure.
    """

    def __init__(self, files: ImageFiles, stack: ExitStack) -> None:
        self._files, self._stack = files, stack
        self._opened: dict[PathLike, Container] = {}
        self.path, suffix = layout.split_hdu_suffix(files.image)
        self._file = self._open(self.path)
        self._images = self._file.images
        self.science = self.chips = layout.list_science(self._images)
        key = files.hdu if suffix is None else suffix
        if key is not None:
            self.chips = layout.select_hdus(self._images, key, self.path)
        if not self.chips:
            raise InputError(
                f"{self.path} has no science image, only "
                f"{layout.describe(self._images)}; name the HDU to measure with --hdu"
            )

    def read_header(self, chip: ImageHdu) -> Cards:
        """Return a chip's keywords, with those that it inherits."""
        primary = self._file.primary
        general = {key: primary[key] for key in primary if _OBSERVATION.fullmatch(key)}
        return general | _inherited(chip, self._file) | chip.cards

    def identify(self, chip: ImageHdu) -> Chip:
        """Return what tells which PSF and which catalogue rows are a chip's."""
        hdus, images = self._file.hdus, self._images
        planes = [image.index for image in images]
        if hdus is not None:
            # SExtractor counts even an image with a single row.
            planes = [i for i, h in enumerate(hdus) if h.is_image and len(h.shape) > 1]
        return Chip(
            science=tuple(image.index for image in self.science),
            planes=tuple(planes),
            index=chip.index,
            cards=self._file.primary | chip.cards,
            shape=tuple(length for length in chip.hdu.shape if length > 1),
        )

    def read_exposure(self, chip: ImageHdu) -> Exposure:
        """Return a chip with its noise, masks and WCS, leaving its pixels on disk."""
        data = read_plane(chip, self.path)
        inner = layout.find_companions(chip, self._images)
        exposure = Exposure(data).replace(unit=read_unit(self.read_header(chip)))
        exposure = self._add_noise(exposure, chip, inner)
        flags: list[tuple[ImageHdu, PathLike]] = []
        if "mask" in inner:
            flags.append((inner["mask"], self.path))
        if self._files.mask is not None:
            flags.append(self._locate(self._files.mask, chip, "mask"))
        masks = []
        for image, path in flags:
            cards = self._open(path).primary | image.cards
            masks.append(
                read_mask(image, path, data.shape, self._files.mask_bits, cards)
            )
        if "weight" in inner and exposure.noise_kind != "weight":
            weight = read_plane(inner["weight"], self.path, data.shape)
            masks.append(LazyImage(data.shape, lambda region: ~(weight[region] > 0)))
        wcs = self._read_wcs(chip, data.shape)
        return exposure.replace(masks=tuple(masks), wcs=wcs)

    def release(self) -> None:
        """Let go of the pixels read so far, which compressed HDUs hold in memory."""
        for file in self._opened.values():
            for image in file.images if file.hdus is not None else ():
                del image.hdu.data

    def _open(self, path: PathLike) -> Container:
        if path not in self._opened:
            self._opened[path] = self._stack.enter_context(open_container(path))
        return self._opened[path]

    def _read_wcs(self, chip: ImageHdu, shape: tuple[int, ...]) -> WCSLike | None:
        name, alone = f"{self.path}[{chip.index}]", len(self.science) == 1
        cards = inherit_wcs(chip.cards, _inherited(chip, self._file), alone=alone)
        # The first HDU tells of drizzling, whatever INHERIT is.
        cards = {k: v for k, v in self._file.primary.items() if k in RESAMPLED} | cards
        wcs = read_wcs(cards, self._file.hdus, shape, name)
        # A gwcs describes a file's one science image.
        gwcs = self._file.gwcs if alone else None
        if gwcs is not None and not isinstance(gwcs, Exception):
            return prefer_gwcs(gwcs, wcs, shape, name)
        if gwcs is not None and wcs is None:
            warn_unusable(name, gwcs)
        return wcs

    def _locate(
        self, source: PathLike, chip: ImageHdu, role: str
    ) -> tuple[ImageHdu, PathLike]:
        path, key = layout.split_hdu_suffix(source)
        images = self._open(path).images
        if key is not None:
            images = layout.select_hdus(images, key, path)
        found = layout.match_hdu(chip, self.science, images, role, path)
        if found.index == chip.index and path.samefile(self.path):
            raise InputError(
                f"the {role} {source} is the image itself; name another file"
            )
        return found, path

    def _add_noise(
        self, exposure: Exposure, chip: ImageHdu, inner: dict[str, ImageHdu]
    ) -> Exposure:
        """Use the noise that was given, or else the file's own."""
        given = self._files.list_noise()
        kind = next(iter(given or [k for k in _UNCERTAINTIES if k in inner]), None)
        if kind is None:
            return exposure
        source = getattr(self._files, kind)
        if isinstance(source, int | float):
            return Exposure(exposure, error=_UNCERTAINTIES[kind](source))
        image, path = (
            self._locate(source, chip, kind) if given else (inner[kind], self.path)
        )
        if kind == "weight" and "BSOFTEN" in image.cards and ".wt" in bare_name(path):
            warn(f"{path} is read as a variance, which Pan-STARRS' wt files hold")
            kind = "variance"
        # Variances and weights often carry the image's BUNIT unchanged.
        unit = read_unit(image.cards) if kind == "error" else None
        factor = 1.0
        if unit is not None and unit.is_equivalent(exposure.unit):
            factor = unit.to(exposure.unit)
        noise = read_plane(image, path, exposure.shape)
        return exposure.replace(noise=noise, noise_kind=kind, noise_factor=factor)


def _inherited(chip: ImageHdu, file: Container) -> Cards:
    """Return the first HDU's cards, if they speak for a chip.

    Where INHERIT does not say, they do if that HDU has no image of its own.
    """
    stated = chip.cards.get("INHERIT")
    inherits = stated if isinstance(stated, bool) else file.images[0].index != 0
    return file.primary if inherits else {}


@contextmanager
def open_image(files: ImageFiles) -> Iterator[ImageFile]:
    """Open an image; its other files are opened when a chip is read."""
    with ExitStack() as stack:
        yield ImageFile(files, stack)


def read_image(
    path: PathLike,
    *,
    hdu: HduKey | None = None,
    error: PathLike | float | None = None,
    variance: PathLike | float | None = None,
    weight: PathLike | float | None = None,
    mask: PathLike | None = None,
    mask_bits: int | None = None,
) -> NDData:
    """Read one science image into memory, as the command line reads it.

    Noise and mask extensions in the same file are found by their names. The sky is
    not subtracted.

    Parameters
    ----------
    path : path-like
        A FITS file, or a Roman or JWST image in ASDF. It may be compressed.
    hdu : int, str or tuple, optional
        The number, name, or name and version of the HDU. Needed only if the file has
        several science images.
    error, variance, weight : path-like or float, optional
        The noise as 1 sigma, variance or inverse variance. Give at most one. A file
        name may end in an HDU, as in ``"noise.fits[2]"``.
    mask : path-like, optional
        An image that is non-zero at bad pixels.
    mask_bits : int, optional
        The bits of a mask that mean a bad pixel. By default all do, except
        those that the instrument is known to set on good pixels.

    Returns
    -------
    image : `~astropy.nddata.NDData`
        With a boolean mask, and a standard deviation, unit and WCS where known. Masked
        pixels are NaN, and ``meta`` holds the header.

    Raises
    ------
    InputError
        If a file is damaged, or it is not clear which HDU is meant.

    Warns
    -----
    ShapeletsWarning
        If the WCS cannot be used, or a mask covers the sources themselves.

    See Also
    --------
    measure_files : Measure every chip of many files, without loading them whole.

    Examples
    --------
    A file with a weight map, whose first column has no data:

    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from astropy_shapelets import read_image
    >>> weight = np.full((20, 30), 0.25)
    >>> weight[:, 0] = 0
    >>> science = fits.ImageHDU(np.ones((20, 30)), name="SCI")
    >>> hdus = [fits.PrimaryHDU(), science, fits.ImageHDU(weight, name="WHT")]
    >>> fits.HDUList(hdus).writeto("image.fits")
    >>> image = read_image("image.fits")
    >>> print(f"sigma {image.uncertainty.array[5, 5]}, {image.mask.sum()} masked")
    sigma 2.0, 20 masked
    """
    files = ImageFiles(path, hdu, error, variance, weight, mask, mask_bits)
    with open_image(files) as image:
        if len(image.chips) > 1:
            raise InputError(
                f"{path} has science images in {layout.describe(image.chips)}; "
                "choose one with hdu, or measure them all with measure_files"
            )
        exposure = image.read_exposure(image.chips[0])
        if hidden := find_masked_sources(exposure):
            warn(hidden.problem)
        data, sigma, bad = exposure.read()
        cards = image.read_header(image.chips[0])
    meta = {key: value for key, value in cards.items() if key not in STORAGE_KEYWORDS}
    uncertainty = None
    if sigma is not None:
        uncertainty = StdDevUncertainty(np.broadcast_to(sigma, data.shape))
    data[bad] = np.nan
    return NDData(data, uncertainty, bad, exposure.wcs, meta, exposure.unit)

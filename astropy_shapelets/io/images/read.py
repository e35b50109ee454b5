"""Read FITS images with their noise maps and masks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.nddata import (
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)

from ..._typing import PathLike
from ...errors import InputError
from ...imaging.exposure import Exposure, NoiseKind, Plane, as_plane
from ...imaging.tiles import LazyImage, Region
from ..files import open_fits, reading
from . import header, layout
from .header import Cards
from .layout import HduKey, ImageHdu

__all__ = ["read_image"]

_UNCERTAINTIES: dict[NoiseKind, type] = {
    "error": StdDevUncertainty,
    "variance": VarianceUncertainty,
    "weight": InverseVariance,
}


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
    """An open FITS file, whose science HDUs are read one at a time.

    Attributes
    ----------
    science : list of `ImageHdu`
        Every science HDU in the file.
    chips : list of `ImageHdu`
        The HDUs to measure.
    """

    def __init__(self, files: ImageFiles, stack: ExitStack) -> None:
        self._files, self._stack = files, stack
        self._opened: dict[PathLike, tuple[fits.HDUList, list[ImageHdu]]] = {}
        self.path, suffix = layout.split_hdu_suffix(files.image)
        self._hdus, self._images = self._open(self.path)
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
        """Return a chip's keywords, and those it inherits from an empty first HDU."""
        if self._images[0].index == 0:
            return chip.cards
        return header.read_cards(self._hdus[0].header) | chip.cards

    def read_exposure(self, chip: ImageHdu) -> Exposure:
        """Return a chip with its noise, masks and WCS, leaving its pixels on disk."""
        name = f"{self.path}[{chip.index}]"
        data = read_plane(chip, self.path)
        inner = layout.find_companions(chip, self._images)
        exposure = Exposure(data).replace(unit=header.read_unit(self.read_header(chip)))
        exposure = self._add_noise(exposure, chip, inner)
        masks = []
        if "mask" in inner:
            masks.append(self._read_mask(inner["mask"], self.path, data.shape))
        if self._files.mask is not None:
            found = self._locate(self._files.mask, chip, "mask")
            masks.append(self._read_mask(*found, data.shape))
        if "weight" in inner and exposure.noise_kind != "weight":
            weight = read_plane(inner["weight"], self.path, data.shape)
            masks.append(LazyImage(data.shape, lambda region: ~(weight[region] > 0)))

        inherits = len(self.science) == 1 and not header.names_sky_axes(chip.cards)
        cards = self.read_header(chip) if inherits else chip.cards
        wcs = header.read_wcs(cards, self._hdus, data.shape, name)
        return exposure.replace(masks=tuple(masks), wcs=wcs)

    def release(self) -> None:
        """Let go of the pixels read so far, which compressed HDUs hold in memory."""
        for _, images in self._opened.values():
            for image in images:
                del image.hdu.data

    def _open(self, path: PathLike) -> tuple[fits.HDUList, list[ImageHdu]]:
        if path not in self._opened:
            hdus = self._stack.enter_context(open_fits(path))
            with reading(path):
                images = layout.list_images(hdus)
            if not images:
                raise InputError(f"{path} holds no 2-D image; check the file's name")
            self._opened[path] = hdus, images
        return self._opened[path]

    def _locate(
        self, source: PathLike, chip: ImageHdu, role: str
    ) -> tuple[ImageHdu, PathLike]:
        path, key = layout.split_hdu_suffix(source)
        images = self._open(path)[1]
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
        # Variances and weights often carry the image's BUNIT unchanged.
        unit = header.read_unit(image.cards) if kind == "error" else None
        factor = 1.0
        if unit is not None and unit.is_equivalent(exposure.unit):
            factor = unit.to(exposure.unit)
        noise = read_plane(image, path, exposure.shape)
        return exposure.replace(noise=noise, noise_kind=kind, noise_factor=factor)

    def _read_mask(
        self, image: ImageHdu, path: PathLike, shape: tuple[int, ...]
    ) -> Plane:
        plane = read_plane(image, path, shape)
        bits = self._files.mask_bits
        bits = header.read_bad_bits(image.cards) if bits is None else bits
        if bits is None:
            return plane
        chosen = np.uint64(bits % 2**64)

        def test_bits(region: Region) -> np.ndarray:
            values = plane[region]
            whole = np.nan_to_num(values, posinf=0, neginf=0).astype(np.int64)
            return (whole.view(np.uint64) & chosen != 0) | ~np.isfinite(values)

        return LazyImage(shape, test_bits)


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
        A FITS file, which may be compressed.
    hdu : int, str or tuple, optional
        The number, name, or name and version of the HDU. Needed only if the file has
        several science images.
    error, variance, weight : path-like or float, optional
        The noise as 1 sigma, variance or inverse variance. Give at most one. A file
        name may end in an HDU, as in ``"noise.fits[2]"``.
    mask : path-like, optional
        An image that is non-zero at bad pixels.
    mask_bits : int, optional
        The bits of a mask that mean a bad pixel. By default all do.

    Returns
    -------
    image : `~astropy.nddata.NDData`
        With a boolean mask, and a standard deviation, unit and WCS where known.
    """
    files = ImageFiles(path, hdu, error, variance, weight, mask, mask_bits)
    with open_image(files) as image:
        if len(image.chips) > 1:
            raise InputError(
                f"{path} has science images in {layout.describe(image.chips)}; "
                "choose one with hdu, or measure them all with measure_files"
            )
        exposure = image.read_exposure(image.chips[0])
        data, sigma, bad = exposure.read()
        meta = image.read_header(image.chips[0])
    uncertainty = None
    if sigma is not None:
        uncertainty = StdDevUncertainty(np.broadcast_to(sigma, data.shape))
    data[bad] = np.nan
    return NDData(data, uncertainty, bad, exposure.wcs, meta, exposure.unit)


def read_plane(
    image: ImageHdu, path: PathLike, shape: tuple[int, ...] | None = None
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
    value = header.read_number(image.cards, keyword)
    if value is None and keyword != "BLANK" and image.cards.get(keyword, "") != "":
        raise InputError(f"{keyword} of {path} is not a number; mend that header card")
    return value

"""PSFs stored as one image."""

from collections.abc import Callable
from functools import partial
from math import ceil, inf, pi

import numpy as np

from ..._typing import PathLike, PSFLike, WCSLike
from ...errors import InputError, warn
from ...imaging.wcs import celestial_wcs, sky_jacobian
from ...models.kernel.adapter import psf_pixels
from ..images.header import read_number
from ..images.layout import ImageHdu
from ..images.pixels import read_plane

#: The most samples along a side of a PSF image, and the range of its oversampling.
MAX_WIDTH, OVERSAMPLING_RANGE = 4096, (0.25, 100)
# A header's pixel scale is often nominal, so one this close to the data's is the same.
_SAME_SCALE = 0.03
# A rate this close to a whole number is that number, rounded in a header.
_ROUNDING = 1e-4
# In pixels: what interpolation adds on each side of an image, for its ringing.
_MARGIN = 2
# Losing this share of a PSF's flux, far from its core, changes no shear.
_NEGLIGIBLE_FLUX = 1e-3
# Wavenumbers are taken this many at a time, which bounds the memory.
_WAVES_AT_ONCE = 512


def read_psf_image(
    image: ImageHdu,
    path: PathLike,
    oversampling: float | None,
    add_pixel: bool | None,
    wcs: WCSLike | None,
) -> PSFLike:
    """Return an array of unit sum, or an ``ImagePSF`` if there is oversampling."""
    if max(image.hdu.shape) > MAX_WIDTH:
        raise InputError(
            f"the PSF in {path} has shape {image.hdu.shape}, above the limit of "
            f"{MAX_WIDTH} a side; cut out its middle"
        )
    pixels = checked_pixels(read_plane(image, path)[:, :], path)
    rate = (
        _read_oversampling(image, path, wcs) if oversampling is None else oversampling
    )
    low, high = OVERSAMPLING_RANGE
    if not (np.ndim(rate) == 0 and low <= rate <= high):
        raise InputError(
            f"the PSF's oversampling must be from {low} to {high} samples for each "
            f"pixel, not {rate}; give the right one (--psf-oversampling)"
        )
    is_optical = _is_tiny_tim(image) or image.name in ("OVERSAMP", "OVERDIST")
    if add_pixel is None:
        add_pixel = is_optical and rate > 1
        if add_pixel and _is_tiny_tim(image):
            warn(
                f"{path} is an optical model: the pixel response has been added, but "
                "not charge diffusion or a drizzle kernel, so it may be too sharp; "
                "convolve it with those for accurate shears"
            )
    whole = ceil(rate * (1 - _ROUNDING))
    if add_pixel or abs(whole / rate - 1) > _ROUNDING:
        response = partial(_pixel_response, rate if is_optical else inf)
        pixels = _keep_middle(pixels, rate, whole, path)
        pixels = resample(pixels, rate, whole, response if add_pixel else np.ones_like)
    if whole == 1:
        return pixels / pixels.sum()

    from photutils.psf import ImagePSF

    # ImagePSF needs four samples a side for its splines.
    padded = np.pad(pixels, 2 * (min(pixels.shape) < 4))
    return ImagePSF(padded * (whole**2 / pixels.sum()), oversampling=whole)


def _keep_middle(
    pixels: np.ndarray, rate: float, new_rate: int, path: PathLike
) -> np.ndarray:
    """Cut off what would lie beyond the widest PSF once an image is resampled."""
    room = (MAX_WIDTH / new_rate - 2 * (_MARGIN + 1)) * rate
    y, x = (max(ceil((length - room) / 2), 0) for length in pixels.shape)
    middle = pixels[y : len(pixels) - y, x : pixels.shape[1] - x]
    if abs(1 - middle.sum() / pixels.sum()) > _NEGLIGIBLE_FLUX:
        raise InputError(
            f"the PSF in {path} has light beyond its middle {middle.shape} samples, "
            f"which make the limit of {MAX_WIDTH} a side once resampled; check its "
            "oversampling, or cut out its middle"
        )
    return middle


def checked_pixels(plane: np.ndarray, path: PathLike) -> np.ndarray:
    """Return a PSF image that is finite and has a positive flux."""
    try:
        pixels = psf_pixels(plane)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not pixels.sum() > 0:
        raise InputError(
            f"the PSF in {path} is empty: its flux is {pixels.sum():g}; supply one "
            "with a positive flux"
        )
    return pixels


def _is_tiny_tim(image: ImageHdu) -> bool:
    return all(key in image.cards for key in ("SPHERICL", "X_CLOVER", "PIXSCALE"))


def _read_oversampling(image: ImageHdu, path: PathLike, wcs: WCSLike | None) -> float:
    """Return the samples per pixel that the header implies."""
    stated = read_number(image.cards, "OVERSAMP")
    # STPSF's OVERSAMP counts detector pixels, which a mosaic's pixels need not be.
    step = read_number(image.cards, "PIXELSCL")
    if stated is None:
        step = step or read_number(image.cards, "PIXSCALE")
    if step and (wcs := celestial_wcs(wcs)) is not None:
        rate = float(np.sqrt(abs(np.linalg.det(sky_jacobian(wcs, 0, 0)[0]))) / step)
        return 1.0 if abs(rate - 1) < _SAME_SCALE else rate
    if stated is None and _is_tiny_tim(image):
        cards = image.hdu.header.cards
        if any(c.keyword == "COMMENT" and "subsampled" in c.value for c in cards):
            raise InputError(
                f"{path} is subsampled, at {step} arcsec, and the data's pixel scale "
                "is not known; give oversampling (--psf-oversampling) or wcs"
            )
    return 1.0 if stated is None else stated


def _pixel_response(rate: float, k: np.ndarray) -> np.ndarray:
    """Return what is missing from samples that are integrated over ``1 / rate``."""
    return np.sinc(k / (2 * pi)) / np.sinc(k / (2 * pi * rate))


def resample(
    pixels: np.ndarray,
    rate: float,
    new_rate: float,
    response: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Interpolate images about their middle, exactly, to a rate that is no lower.

    The transform along each axis is multiplied by ``response(k)``. The result has a
    margin of two pixels.
    """
    along = {
        count: _interpolator(count, rate, new_rate, response)
        for count in set(pixels.shape[-2:])
    }
    return along[pixels.shape[-2]] @ pixels @ along[pixels.shape[-1]].T


def _interpolator(
    count: int,
    rate: float,
    new_rate: float,
    response: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the matrix that resamples one axis, as a sum of waves."""
    new_count = count + 2 * ceil(count * (new_rate / rate - 1) / 2 + _MARGIN * new_rate)
    old = (np.arange(count) - (count - 1) / 2) / rate
    new = (np.arange(new_count) - (new_count - 1) / 2) / new_rate
    waves = (np.arange(2 * new_count) + 0.5) * pi * rate / (2 * new_count)
    matrix = np.zeros((new_count, count))
    for k in np.array_split(waves, ceil(len(waves) / _WAVES_AT_ONCE)):
        for wave in (np.cos, np.sin):
            matrix += (wave(np.outer(new, k)) * response(k)) @ wave(np.outer(k, old))
    return matrix / len(waves)

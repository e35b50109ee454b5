"""The PSF inside an exposure of Rubin's or HSC's software."""

import numpy as np
from astropy.io import fits

from ..._typing import PathLike
from ...errors import InputError
from ..afw import Archive, Record
from ..files import reading
from ..images.layout import list_images
from .images import checked_pixels

# In pixels: an exposure no wider than this is itself a picture of a PSF.
_WIDEST_STAMP = 128
_CURE = (
    "leave out --psf to build one from the stars, or save "
    "exposure.psf.computeKernelImage(position) as a FITS image"
)


def read_stored_psf(
    archive: Archive, hdus: fits.HDUList, path: PathLike
) -> np.ndarray | None:
    """Return the PSF as an image of unit sum, or `None` if the exposure is one."""
    with reading(path):
        images = list_images(hdus)
        # A PSF that is saved alone is its file's first object.
        found = archive.find("PSF") if images else archive.get(1)
        if found is None and images and max(images[0].hdu.shape) <= _WIDEST_STAMP:
            return None
        if found is None:
            raise InputError(f"{path} is an exposure with no PSF in it; {_CURE}")
        kind, fields = found
        if kind == "KernelPsf":
            kernel, fields = archive.get(fields["kernel"]) or ("missing kernel", {})
            kind = kernel if kernel == "FixedKernel" else f"KernelPsf with a {kernel}"
        image = _draw(kind, fields)
    if image is None:
        raise InputError(
            f"the PSF in {path} is a {kind}, which only Rubin's software can evaluate; "
            + _CURE
        )
    pixels = checked_pixels(image, path)
    return pixels / pixels.sum()


def _draw(kind: str, fields: Record) -> np.ndarray | None:
    """Draw a PSF as Rubin does: its Gaussians count as including the pixel."""
    if kind in ("GaussianPsf", "SingleGaussianPsf"):
        parts = [(1.0, fields["sigma"])]
    elif kind == "DoubleGaussianPsf":
        parts = [(1.0, fields["sigma1"]), (fields["b"], fields["sigma2"])]
    elif kind == "FixedKernel":
        return np.reshape(fields["image"], fields["dimensions"][::-1])
    else:
        return None
    x, y = (np.arange(length) - (length - 1) // 2 for length in fields["dimensions"])
    squared = x**2 + y[:, None] ** 2
    terms = [peak * np.exp(-squared / (2 * sigma**2)) for peak, sigma in parts if peak]
    return np.sum(terms, axis=0)

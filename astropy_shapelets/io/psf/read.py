"""Read a PSF from a file, whatever its form."""

from typing import TypeVar

import numpy as np

from ..._typing import PathLike, PSFLike, WCSLike
from ...errors import InputError
from ..files import open_binary, open_fits, reading
from ..images import layout
from ..images.layout import HduKey, ImageHdu
from . import surveys
from .images import read_psf_grid, read_psf_image

__all__ = ["read_psf"]

_Choice = TypeVar("_Choice")
# How the names of the classes that can be a PSF end.
_MODELS = ("PSF", "PSFModel", "Shapelet2D")


def read_psf(
    path: PathLike,
    *,
    oversampling: float | None = None,
    add_pixel: bool | None = None,
    hdu: HduKey | None = None,
    chip: int | None = None,
    wcs: WCSLike | None = None,
) -> PSFLike:
    """Read a PSF, in a form that the estimators and fitters accept.

    ============================== ================================================
    File                           Result
    ============================== ================================================
    FITS image                     An array of unit sum, or an ``ImagePSF`` if it is
                                   oversampled; neither is fitted or recentred
    STScI ePSF or STPSF grid       ``GriddedPSFModel``
    PSFEx, as cards or as columns  `VaryingShapeletPSF`; `ShapeletPSF` if constant
    SDSS psField, DES fitpsf       `VaryingShapeletPSF`
    ASDF                           The PSF that was saved
    ============================== ================================================

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed, and may end in ``[HDU]``.
    oversampling : float, optional
        Samples of a PSF image for each pixel of the data. The default comes from the
        header's OVERSAMP, or its PIXELSCL or PIXSCALE with ``wcs``, or else is 1.
    add_pixel : bool, optional
        Convolve a PSF image with the data's square pixel. By default this is done for
        oversampled Tiny Tim and STPSF models, which lack it.
    hdu : int or str, optional
        Where the PSF is, if there are several. In a psField, 1 to 5 are u, g, r, i, z.
    chip : int, optional
        The data's place among its chips, from 0, if the file has a PSF for each.
    wcs : optional
        The data's WCS, for a PSF that is given in arcseconds.

    Returns
    -------
    psf : array or model
    """
    path, suffix = layout.split_hdu_suffix(path)
    hdu = hdu if suffix is None else suffix
    with open_binary(path) as stream:
        start = stream.read(6)
    if start.startswith(b"#ASDF"):
        _refuse_image_options(path, oversampling, add_pixel)
        return _read_saved(path, chip)
    if start != b"SIMPLE":
        raise InputError(f"{path} is not a FITS or ASDF file; convert the PSF to FITS")
    with open_fits(path) as hdus:
        with reading(path):
            images, models = layout.list_images(hdus), surveys.list_models(hdus)
        image = None if models else _choose_image(images, path, hdu, chip)
        if image and not image.cards.keys() & {"NXPSFS", "DET_YX0"}:
            return read_psf_image(image, path, oversampling, add_pixel, wcs)
        _refuse_image_options(path, oversampling, add_pixel)
        if image:
            return read_psf_grid(image, path, chip)
        return surveys.read_model(_choose_model(models, path, hdu, chip), path, wcs)


def _refuse_image_options(
    path: PathLike, oversampling: float | None, add_pixel: bool | None
) -> None:
    if oversampling is not None or add_pixel:
        raise InputError(
            f"{path} holds a PSF model with its own sampling and pixel response; leave "
            "out oversampling and add_pixel (--psf-oversampling, --psf-lacks-pixel)"
        )


def _for_chip(
    choices: list[_Choice], path: PathLike, chip: int | None, hdu: int | None = None
) -> _Choice:
    if len(choices) == 1:
        return choices[0]
    if chip is None:
        name = f"name the HDU, as in '{path}[{hdu}]'"
        other = "save the one you need" if hdu is None else name
        raise InputError(f"{path} holds {len(choices)} PSFs; give chip, or {other}")
    if not 0 <= chip < len(choices):
        raise InputError(
            f"{path} holds {len(choices)} PSFs, so none for chip {chip}, counted from "
            "0; check that it belongs to this image"
        )
    return choices[chip]


def _choose_image(
    images: list[ImageHdu], path: PathLike, hdu: HduKey | None, chip: int | None
) -> ImageHdu:
    if not images:
        raise InputError(
            f"{path} holds no PSF image, PSFEx model or ePSF grid; check its name"
        )
    if hdu is not None:
        images = layout.select_hdus(images, hdu, path)
    # Of STPSF's extensions, the oversampled one with detector effects is the best.
    for names in (("PSF", "PSFIMAGE"), ("OVERDIST",), ("OVERSAMP",)):
        if named := [image for image in images if image.name in names]:
            images = named
            break
    images = layout.list_science(images) or images
    return _for_chip(images, path, chip, images[0].index)


def _choose_model(
    models: list[surveys.ModelHdu],
    path: PathLike,
    hdu: HduKey | None,
    chip: int | None,
) -> surveys.ModelHdu:
    if hdu is not None:
        indices = sorted({model.number for model in models})
        key = str(hdu).upper()
        models = [m for m in models if key in (str(m.number), m.hdu.name)]
        if not models:
            raise InputError(f"{path} has no PSF in HDU {hdu}, only in {indices}")
    if models[0].kind == "sdss" and len(models) > 1:
        raise InputError(
            f"{path} holds a PSF for each band, u g r i z in HDUs 1 to 5; name one, as "
            f"in '{path}[3]'"
        )
    return _for_chip(models, path, chip, models[0].number)


def _read_saved(path: PathLike, chip: int | None) -> PSFLike:
    """Return a tree's ``psf``, or else its only PSF or its estimator's."""
    from ...models.kernel.adapter import as_kernel
    from ..asdf.files import read_asdf

    tree = read_asdf(path)
    found = tree.get("psf")
    if found is None:
        held = [getattr(value, "psf", value) for value in tree.values()]
        found = [value for value in held if type(value).__name__.endswith(_MODELS)]
    if isinstance(found, list):
        if not found:
            raise InputError(f"{path} holds no PSF; save one under the key 'psf'")
        found = _for_chip(found, path, chip)
    if found is None:
        raise InputError(f"{path} has no PSF for chip {chip}, which was not measured")
    psf = found if hasattr(found, "n_inputs") else np.array(found)
    try:
        as_kernel(psf).transfer()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return psf

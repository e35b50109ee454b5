"""Read a PSF from a file, whatever its form."""

import numpy as np
from astropy.io import fits

from ..._typing import PathLike, PSFLike, WCSLike
from ...errors import InputError
from ..afw import Archive
from ..files import open_binary, open_fits, reading
from ..images import layout
from ..images.chips import Chip
from ..images.header import read_word
from ..images.layout import HduKey, ImageHdu
from . import piff, surveys
from .grids import is_grid, read_psf_grid
from .images import read_psf_image
from .rubin import read_stored_psf

__all__ = ["read_psf"]

# How the names of the classes that can be a PSF end.
_MODELS = ("PSF", "PSFModel", "Shapelet2D")


def read_psf(
    path: PathLike,
    *,
    oversampling: float | None = None,
    add_pixel: bool | None = None,
    hdu: HduKey | None = None,
    chip: int | str | None = None,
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
    Piff, SDSS psField, DES fitpsf `VaryingShapeletPSF`
    Rubin or HSC exposure          An array, if its PSF is a fixed image or Gaussian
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
    chip : int or str, optional
        Which PSF to take if the file has one for each chip: its place in the file,
        counted from 0, or the chip's name, such as ``"NRCA3"`` or ``"CCD19"``.
        `measure_files` works this out from the image.
    wcs : optional
        The data's WCS, for a PSF that is given in arcseconds.

    Returns
    -------
    psf : array or model
        Positions in it are zero-based pixels of the image that it was made for.

    Raises
    ------
    InputError
        If the file is damaged, holds no PSF or one of a kind that is not read, or
        holds several and nothing says which is meant.

    See Also
    --------
    build_psf : Make a PSF from an image's own stars.

    Examples
    --------
    An image with four samples to a pixel, as its header says:

    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from astropy_shapelets import ShapeletPSF, read_psf
    >>> y, x = np.mgrid[-40:41, -40:41] / 4
    >>> image = np.exp(-(x**2 + y**2) / (2 * 1.5**2))
    >>> fits.writeto("psf.fits", image, fits.Header({"OVERSAMP": 4}))
    >>> psf = read_psf("psf.fits")
    >>> print(type(psf).__name__, psf.oversampling)
    ImagePSF [4 4]
    >>> print(f"FWHM {ShapeletPSF.from_image_psf(psf).fwhm:.2f} pixels")
    FWHM 3.53 pixels
    """
    return read_psf_for(
        Chip().chosen(chip),
        path,
        oversampling=oversampling,
        add_pixel=add_pixel,
        hdu=hdu,
        wcs=wcs,
    )


def read_psf_for(
    chip: Chip,
    path: PathLike,
    *,
    oversampling: float | None = None,
    add_pixel: bool | None = None,
    hdu: HduKey | None = None,
    wcs: WCSLike | None = None,
) -> PSFLike:
    """Do the work of `read_psf` for a chip, whose header can say which is its PSF."""
    path, suffix = layout.split_hdu_suffix(path)
    hdu = hdu if suffix is None else suffix
    with open_binary(path) as stream:
        start = stream.read(6)
        if start.startswith(b"#ASDF"):
            _refuse_image_options(path, oversampling, add_pixel)
            return _read_saved(path, chip)
        if start != b"SIMPLE":
            raise InputError(
                f"{path} is not a FITS or ASDF file; convert the PSF to FITS"
            )
        with open_fits(path, stream) as hdus:
            psf = _read_tables(hdus, path, hdu, chip, wcs)
            if psf is None:
                image = _choose_image(hdus, path, hdu, chip)
                if not is_grid(image):
                    return read_psf_image(image, path, oversampling, add_pixel, wcs)
                psf = read_psf_grid(image, path, chip)
    _refuse_image_options(path, oversampling, add_pixel)
    return psf


def _read_tables(
    hdus: fits.HDUList,
    path: PathLike,
    hdu: HduKey | None,
    chip: Chip,
    wcs: WCSLike | None,
) -> PSFLike | None:
    """Return the model that a file's tables hold, if they hold one."""
    with reading(path):
        models, archive = surveys.list_models(hdus), Archive(hdus)
        is_piff = piff.is_piff(hdus)
    if is_piff:
        return piff.read_piff(hdus, path, chip)
    if models:
        return surveys.read_model(_choose_model(models, path, hdu, chip), path, wcs)
    # An HDU that is named is taken as an image of the PSF, even in an exposure.
    return read_stored_psf(archive, hdus, path) if archive and hdu is None else None


def _refuse_image_options(
    path: PathLike, oversampling: float | None, add_pixel: bool | None
) -> None:
    if oversampling is not None or add_pixel:
        raise InputError(
            f"{path} holds a PSF model with its own sampling and pixel response; leave "
            "out oversampling and add_pixel (--psf-oversampling, --psf-lacks-pixel)"
        )


def _choose_image(
    hdus: fits.HDUList, path: PathLike, hdu: HduKey | None, chip: Chip
) -> ImageHdu:
    with reading(path):
        images = layout.list_images(hdus)
    if not images:
        raise InputError(
            f"{path} holds no PSF image, grid, PSFEx or Piff model; check its name"
        )
    if hdu is not None:
        images = layout.select_hdus(images, hdu, path)
    # Of STPSF's extensions, the oversampled one with detector effects is the best.
    for names in (("PSF", "PSFIMAGE"), ("OVERDIST",), ("OVERSAMP",)):
        if named := [image for image in images if image.name in names]:
            images = named
            break
    images = layout.list_science(images) or images
    cure = _name_the_hdu(path, images[0].index)
    return images[chip.find([image.name for image in images], path, cure)]


def _name_the_hdu(path: PathLike, example: int) -> str:
    return f", or name the HDU, as in '{path}[{example}]'"


def _choose_model(
    models: list[surveys.ModelHdu],
    path: PathLike,
    hdu: HduKey | None,
    chip: Chip,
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
    with reading(path):
        cards = [model.chip_cards for model in models]
    names = [read_word(each, "DETPOS") for each in cards]
    place = chip.find(names, path, _name_the_hdu(path, models[0].number))
    chip.check_model(cards[place], path)
    return models[place]


def _read_saved(path: PathLike, chip: Chip) -> PSFLike:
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
        place = chip.find([""] * len(found), path, ", or save the one you need")
        if (found := found[place]) is None:
            raise InputError(
                f"{path} has no PSF for chip {place}, which was not measured"
            )
    psf = found if hasattr(found, "n_inputs") else np.array(found)
    try:
        as_kernel(psf).transfer()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return psf

"""One observation: an image with its noise, masks, WCS and PSF."""

from collections.abc import Mapping
from copy import copy
from numbers import Real
from os import PathLike
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import Cutout2D, InverseVariance, NDData, VarianceUncertainty
from numpy.typing import ArrayLike

from .._typing import ErrorLike, ImageLike, PSFLike, WCSLike
from ..errors import InputError
from .tiles import LazyImage, Region

__all__ = ["Exposure"]

NoiseKind = Literal["error", "variance", "weight"]
Plane = np.ndarray | LazyImage
_HDUS = fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU
_EVERYTHING = (slice(None), slice(None))
# Even cgs units give under this, so a larger number is a flux and not a magnitude.
_LARGEST_ZERO_POINT = 100.0


class Pixels(NamedTuple):
    """Clean copies of part of a `Exposure`, which the caller may change.

    ``data`` is double precision and zero where ``bad``. ``error`` is 1 sigma: `None`,
    a float, or a map that is infinite where ``bad``.
    """

    data: np.ndarray
    error: np.ndarray | float | None
    bad: np.ndarray


class Exposure:
    """An image with all that is known of it, still in the caller's memory.

    No pixel is copied or converted until `read` is called, so a memory-mapped image
    can be worked through in pieces. Take pixels from `read` alone: the attributes
    need not be arrays.

    Parameters
    ----------
    data : array_like, `~astropy.units.Quantity`, masked array, NDData or `Exposure`
        The image; a ``Cutout2D`` or an image HDU will do too. Axes of length 1 beyond
        two are dropped. What it carries, such as an NDData's uncertainty or an HDU's
        WCS, is kept unless it is given again here.
    psf : optional
        Any PSF that `ShearEstimator` takes.
    error : float, array_like or `~astropy.nddata.NDUncertainty`, optional
        1-sigma noise, unless its class says otherwise.
    mask : array_like, optional
        Non-zero is bad. It adds to any mask that ``data`` carries.
    wcs : astropy or gwcs WCS, optional
        Where the pixels are on the sky.
    band : str, optional
        The filter's name, which names the flux columns.
    zero_point : float, optional
        The AB magnitude of a source whose pixels sum to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import Exposure
    >>> Exposure(np.zeros((200, 300)), error=5.0, band="r", zero_point=30)
    <Exposure(300 x 200 pixels, band='r', zero_point=30)>
    """

    data: Plane
    psf: PSFLike | None = None
    wcs: WCSLike | None = None
    unit: u.UnitBase | None = None
    masks: tuple[Plane, ...] = ()
    band: str | None = None
    zero_point: float | None = None
    # The noise as it was given; as a sigma, times the factor, it is in the data's unit.
    noise: Plane | None = None
    noise_kind: NoiseKind = "error"
    noise_factor: float = 1.0
    # Whether the noise was measured from the sky, and so is smoothed over any steps.
    noise_is_measured: bool = False
    # The cards that came with an NDData, and the level at which they say that pixels
    # saturate.
    header: Mapping[str, Any] | None = None
    saturation: float | None = None
    # A `MaskRecord`, once the pipeline has looked for artefacts.
    mask_record: Any = None

    def __init__(
        self,
        data: ImageLike | LazyImage,
        *,
        psf: PSFLike | None = None,
        error: ErrorLike | None = None,
        mask: ArrayLike | None = None,
        wcs: WCSLike | None = None,
        band: str | None = None,
        zero_point: float | None = None,
    ) -> None:
        masks = [mask]
        if isinstance(data, Exposure):
            vars(self).update(vars(data))
        elif isinstance(data, LazyImage):
            self.data = data
        else:
            if isinstance(data, NDData):
                self.unit, self.wcs, self.header = data.unit, data.wcs, data.meta
                error = data.uncertainty if error is None else error
                masks.append(data.mask)
                data = data.data
            elif isinstance(data, Cutout2D):
                self.wcs = data.wcs
            elif isinstance(data, _HDUS) and "CTYPE1" in data.header:
                self.wcs = data.header
            values, own_mask, unit = _unwrap(data, "data")
            self.data, self.unit = as_plane(values, "data"), self.unit or unit
            masks.append(own_mask)
        if error is not None:
            masks.append(self._set_noise(error))
        for given in masks:
            plane = np.array(False) if given is None else _unwrap(given, "mask")[0]
            if plane.ndim:
                self.masks += (as_plane(plane, "mask", self.shape),)
            elif plane:
                self.masks += (np.broadcast_to(plane, self.shape),)
        self.psf = self.psf if psf is None else psf
        self.wcs = self.wcs if wcs is None else wcs
        if band is not None:
            self.band = _checked_band(band)
        if zero_point is not None:
            self.zero_point = _checked_zero_point(zero_point)

    def __repr__(self) -> str:
        parts = [f"{self.shape[1]} x {self.shape[0]} pixels"]
        if self.band is not None:
            parts.append(f"band={self.band!r}")
        if self.zero_point is not None:
            parts.append(f"zero_point={self.zero_point:g}")
        return f"<Exposure({', '.join(parts)})>"

    def replace(self, **changes: object) -> Self:
        """Return a copy with other attributes, which shares the pixels.

        Parameters
        ----------
        **changes
            New values of attributes, such as ``psf`` or ``wcs``. They are not checked.

        Returns
        -------
        exposure : `Exposure`
            The copy.
        """
        changed = copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def shape(self) -> tuple[int, int]:
        """The image's ``(ny, nx)``."""
        return self.data.shape[0], self.data.shape[1]

    def read(self, region: Region = _EVERYTHING) -> Pixels:
        """Copy out a region. NaN, inf and pixels with no valid error are bad.

        Parameters
        ----------
        region : (slice, slice), optional
            The rows and the columns; by default all.

        Returns
        -------
        pixels : tuple
            ``(data, error, bad)``. The data are zero where bad. The 1-sigma error is
            `None`, a float or a map.
        """
        data = own_copy(self.data, region)
        bad = np.isfinite(data)
        np.logical_not(bad, out=bad)
        for mask in self.masks:
            np.logical_or(bad, mask[region], out=bad)
        error: np.ndarray | float | None = None
        if self.noise is not None and self.noise.ndim == 0:
            error = float(self._to_sigma(self.noise))
        elif self.noise is not None:
            sigma = self._to_sigma(self.noise[region])
            bad |= ~((sigma > 0) & (sigma < np.inf))
            error = sigma
        if bad.any():
            data[bad] = 0
            if isinstance(error, np.ndarray):
                error[bad] = np.inf
        return Pixels(data, error, bad)

    def _to_sigma(self, noise: Plane) -> np.ndarray:
        sigma = np.array(noise, dtype=float, order="C")
        with np.errstate(all="ignore"):
            if self.noise_kind == "weight":
                np.reciprocal(sigma, out=sigma)
            if self.noise_kind != "error":
                np.sqrt(sigma, out=sigma)
        if self.noise_factor != 1:
            sigma *= self.noise_factor
        return sigma

    def _set_noise(self, error: ErrorLike) -> ArrayLike | None:
        """Take the noise and its kind from an argument, and return its mask."""
        kind: NoiseKind = "error"
        power = 1.0
        if isinstance(error, VarianceUncertainty):
            kind, power = "variance", 0.5
        elif isinstance(error, InverseVariance):
            kind, power = "weight", -0.5
        noise, mask, unit = _unwrap(getattr(error, "array", error), "error")
        if noise.dtype.kind == "b":
            raise InputError("error holds booleans; give those as mask")
        unit = getattr(error, "unit", unit)
        self.noise_kind, self.noise_factor = kind, 1.0
        if unit is not None and self.unit is not None:
            try:
                self.noise_factor = (unit**power).to(self.unit)
            except u.UnitsError as problem:
                raise InputError(
                    f"the {kind} is in '{unit}', but the data are in '{self.unit}'; "
                    "convert one of them"
                ) from problem
        if noise.ndim == 0 and not 0 < noise < np.inf:
            raise InputError(f"the {kind} must be positive and finite, not {noise}")
        self.noise = as_plane(noise, "error", self.shape) if noise.ndim else noise
        return mask


def own_copy(plane: Plane, region: Region) -> np.ndarray:
    """Return part of a plane in double precision, for the caller to change."""
    copy = None if isinstance(plane, LazyImage) else True
    return np.array(plane[region], dtype=float, order="C", copy=copy)


def _checked_band(band: object) -> str:
    if not (isinstance(band, str) and band.strip() and band.isascii()):
        raise InputError(f"band must be a name in ASCII, such as 'r', not {band!r}")
    return band.strip()


def _checked_zero_point(given: object) -> float:
    value = given
    if isinstance(given, u.Quantity) and given.unit in (u.mag, u.ABmag):
        value = given.value
    if not (isinstance(value, Real) and abs(float(value)) < _LARGEST_ZERO_POINT):
        raise InputError(
            "zero_point must be the magnitude of a source whose pixels sum to 1, not "
            f"{given!r}"
        )
    return float(value)


def bare_pixels(image: Any, name: str) -> Any:
    """Return the array in a ``Cutout2D`` or an HDU, and anything else as it is."""
    if isinstance(image, fits.HDUList):
        raise InputError(
            f"{name} is a whole FITS file; pass one of its HDUs, or use read_image"
        )
    if not isinstance(image, (Cutout2D, *_HDUS)):
        return image
    if image.data is None:
        raise InputError(f"{name} is an HDU with no pixels; pass one that has them")
    return image.data


def _unwrap(
    array: Any, name: str
) -> tuple[np.ndarray, ArrayLike | None, u.UnitBase | None]:
    """Split an array into plain values, its mask and its unit."""
    if isinstance(array, str | PathLike):
        raise InputError(
            f"{name} must be an array, not '{array}'; read_image reads files"
        )
    array = bare_pixels(array, name)
    mask, unit = None, getattr(array, "unit", None)
    if hasattr(array, "unmasked"):
        array, mask = array.unmasked, array.mask
    elif isinstance(array, np.ma.MaskedArray | NDData):
        array, mask = array.data, array.mask
        unit = getattr(array, "unit", unit)
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must hold real numbers, not {type(array).__name__} "
            f"of type {values.dtype}"
        )
    return values, mask, unit


def as_plane(
    array: np.ndarray, name: str, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Drop axes of length 1 beyond two, and check the shape of what is left."""
    while array.ndim > 2 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if shape is not None and array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape} but the image has shape {shape}; "
            "they must cover the same pixels"
        )
    if array.ndim != 2 or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}; pass one 2-D image with pixels in it"
        )
    return array

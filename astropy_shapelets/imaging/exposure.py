"""Turn any accepted form of image, error and mask into one `Frame`."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
from astropy import units as u
from astropy.nddata import InverseVariance, NDData, VarianceUncertainty

from ..errors import InputError
from .tiles import LazyImage

NoiseKind = Literal["error", "variance", "weight"]
Plane = np.ndarray | LazyImage
_EVERYTHING = (slice(None), slice(None))


class Pixels(NamedTuple):
    """Clean copies of part of a `Frame`, which the caller may change.

    ``data`` is double precision and zero where ``bad``. ``error`` is 1 sigma: `None`,
    a float, or a map that is infinite where ``bad``.
    """

    data: np.ndarray
    error: np.ndarray | float | None
    bad: np.ndarray


@dataclass(frozen=True)
class Frame:
    """An image with its noise and masks, all still in the caller's memory.

    Nothing is converted until `read` is called, so a memory-mapped image can be
    worked through in pieces. Take pixels from `read` alone: a plane may be a
    `LazyImage`.
    """

    data: Plane
    noise: Plane | None = None
    noise_kind: NoiseKind = "error"
    noise_factor: float = 1.0
    masks: tuple[Plane, ...] = ()
    unit: u.UnitBase | None = None
    wcs: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        """The image's ``(ny, nx)``."""
        return self.data.shape[0], self.data.shape[1]

    def read(self, region: tuple[slice, slice] = _EVERYTHING) -> Pixels:
        """Copy out a region. NaN, inf and pixels with no valid error are bad."""
        data = np.array(self.data[region], dtype=float, order="C")
        bad = ~np.isfinite(data)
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


def as_frame(data: Any, error: Any = None, mask: Any = None, wcs: Any = None) -> Frame:
    """Check an image and its companions, without copying their pixels.

    Parameters
    ----------
    data : array_like, `~astropy.units.Quantity`, masked array, NDData or `Frame`
        The image. Axes of length 1 beyond two are dropped.
    error : float, array_like or `~astropy.nddata.NDUncertainty`, optional
        1-sigma noise, unless its class says otherwise. It replaces an NDData's.
    mask : array_like, optional
        Non-zero is bad. It adds to any mask that ``data`` carries.
    wcs : optional
        Replaces an NDData's.
    """
    if isinstance(data, Frame):
        frame = data
    elif isinstance(data, NDData):
        values, own_mask, _ = _unwrap(data.data, "data")
        frame = Frame(as_plane(values, "data"), unit=data.unit, wcs=data.wcs)
        frame = _add_masks(frame, data.mask, own_mask)
        error = data.uncertainty if error is None else error
    else:
        values, own_mask, unit = _unwrap(data, "data")
        frame = _add_masks(Frame(as_plane(values, "data"), unit=unit), own_mask)
    if error is not None:
        noise, kind, factor, error_mask = _interpret_noise(error, frame.unit)
        noise = as_plane(noise, "error", frame.shape) if noise.ndim else noise
        frame = replace(frame, noise=noise, noise_kind=kind, noise_factor=factor)
        frame = _add_masks(frame, error_mask)
    return _add_masks(frame if wcs is None else replace(frame, wcs=wcs), mask)


def _add_masks(frame: Frame, *masks: Any) -> Frame:
    planes = [_unwrap(mask, "mask")[0] for mask in masks if mask is not None]
    added = [
        as_plane(plane, "mask", frame.shape)
        if plane.ndim
        else np.broadcast_to(plane, frame.shape)
        for plane in planes
        if plane.ndim or plane
    ]
    return replace(frame, masks=(*frame.masks, *added)) if added else frame


def _unwrap(array: Any, name: str) -> tuple[np.ndarray, Any, u.UnitBase | None]:
    """Split an array into plain values, its mask and its unit."""
    if isinstance(array, str | PathLike):
        raise InputError(
            f"{name} must be an array, not '{array}'; read_image reads files"
        )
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


def _interpret_noise(
    error: Any, unit: u.UnitBase | None
) -> tuple[np.ndarray, NoiseKind, float, Any]:
    """Return the noise array, its kind, the factor to data units and its mask."""
    kind: NoiseKind = "error"
    power = 1.0
    if isinstance(error, VarianceUncertainty):
        kind, power = "variance", 0.5
    elif isinstance(error, InverseVariance):
        kind, power = "weight", -0.5
    noise, mask, noise_unit = _unwrap(getattr(error, "array", error), "error")
    if noise.dtype.kind == "b":
        raise InputError("error holds booleans; give those as mask")
    noise_unit = getattr(error, "unit", noise_unit)
    factor = 1.0
    if noise_unit is not None and unit is not None:
        try:
            factor = (noise_unit**power).to(unit)
        except u.UnitsError as problem:
            raise InputError(
                f"the {kind} is in '{noise_unit}', but the data are in '{unit}'; "
                "convert one of them"
            ) from problem
    if noise.ndim == 0 and not 0 < noise < np.inf:
        raise InputError(f"the {kind} must be positive and finite, not {noise}")
    return noise, kind, factor, mask

"""Turn any accepted form of image, error and mask into one `Frame`."""

from dataclasses import dataclass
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
            bad |= mask[region] != 0
        error: np.ndarray | float | None = None
        if self.noise is not None and self.noise.ndim == 0:
            error = float(self._to_sigma(self.noise))
        elif self.noise is not None:
            sigma = self._to_sigma(self.noise[region])
            bad |= ~((sigma > 0) & (sigma < np.inf))
            sigma[bad] = np.inf
            error = sigma
        data[bad] = 0
        return Pixels(data, error, bad)

    def _to_sigma(self, noise: Plane) -> np.ndarray:
        sigma = np.array(noise, dtype=float, order="C")
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.noise_kind == "weight":
                sigma = 1 / sigma
            if self.noise_kind != "error":
                sigma = np.sqrt(sigma)
        return sigma * self.noise_factor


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
        return data
    masks, unit = [mask], None
    if isinstance(data, NDData):
        masks.append(data.mask)
        error = data.uncertainty if error is None else error
        wcs = data.wcs if wcs is None else wcs
        unit, data = data.unit, data.data
    values, own_mask, own_unit = _unwrap(data, "data")
    unit = own_unit if unit is None else unit
    values = _as_plane(values, "data")
    masks.append(own_mask)

    noise, factor = None, 1.0
    kind: NoiseKind = "error"
    if error is not None:
        noise, kind, factor, error_mask = _interpret_noise(error, unit)
        masks.append(error_mask)
        if noise.ndim:
            noise = _as_plane(noise, "error", values.shape)
    present = [m for m in masks if m is not None and (np.ndim(m) or m)]
    planes = tuple(_as_mask(m, values.shape) for m in present)
    return Frame(values, noise, kind, factor, planes, unit, wcs)


def _unwrap(array: Any, name: str) -> tuple[np.ndarray, Any, u.UnitBase | None]:
    """Split an array into plain values, its mask and its unit."""
    mask = getattr(array, "mask", None)
    if hasattr(array, "unmasked"):
        array = array.unmasked
    elif isinstance(array, np.ma.MaskedArray):
        array = array.data
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array: {error}") from error
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must hold real numbers, not {type(array).__name__} "
            f"of type {values.dtype}"
        )
    return values, mask, getattr(array, "unit", None)


def _as_plane(
    array: np.ndarray, name: str, shape: tuple[int, ...] | None = None
) -> np.ndarray:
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


def _as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = _unwrap(mask, "mask")[0]
    if values.ndim == 0:
        return np.broadcast_to(values, shape)
    return _as_plane(values, "mask", shape)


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

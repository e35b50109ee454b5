"""Turn a fitter's arguments into observations: scattered pixels, or whole exposures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.nddata import NDData

from .._typing import ImageLike, PSFLike, WCSLike
from ..errors import InputError
from ..imaging.exposure import Exposure, Pixels, bare_pixels
from ..imaging.tiles import Region, box_around
from ..imaging.wcs import celestial_wcs, pixel_position, sky_jacobian, sky_position
from ..models.kernel.adapter import as_kernel, psf_in_pixels
from ..models.kernel.multiscale import Component
from ..models.quantities import Unit, Value, one_per_pixel
from .linear.design import Basis, Sampling
from .linear.solver import Observation

# Where a source is put in an exposure whose WCS cannot place it.
_NOWHERE = -1e9


class Points(NamedTuple):
    """Flat coordinates in ``length``, with their pixels in ``unit``."""

    x: np.ndarray
    y: np.ndarray
    pixels: Pixels
    shape: tuple[int, ...]
    length: Unit
    unit: Unit


def observe(sampling: Sampling, pixels: Pixels) -> Observation:
    """Return the good pixels; ``sampling`` has a point for every one, good or bad."""
    good = ~pixels.bad.ravel()
    error = np.broadcast_to(
        1.0 if pixels.error is None else pixels.error, pixels.bad.shape
    )
    return Observation(
        sampling.take(good), pixels.data.ravel()[good], 1 / error.ravel()[good]
    )


def grid_sampling(
    region: Region, psf: tuple[Component, ...], integrate: bool
) -> Sampling:
    """Return the sampling of part of an image, in the image's pixel coordinates."""
    y, x = np.mgrid[region].reshape(2, -1).astype(float)
    return Sampling(x, y, psf, pixel=float(integrate))


def read_points(
    x: Value, y: Value, z: ImageLike, weights: Value | None, length: Unit
) -> Points:
    """Flatten the arguments of a fitter; ``length`` is the model's unit, if any."""
    if z is None:
        raise InputError("a 2-D fit needs x, y and the image z; z is missing")
    z = bare_pixels(z, "z")
    shape = np.shape(z.data if isinstance(z, NDData) else z)
    if not np.prod(shape):
        raise InputError("z has no pixels to fit")
    length = length or getattr(x, "unit", None)
    x, y = flat_coordinates(x, y, length, shape)
    error, layout = None, (1, -1)
    if isinstance(z, NDData):
        layout = shape
    else:
        z = np.reshape(np.asanyarray(z), layout)
    if weights is not None:
        if np.ma.isMaskedArray(weights):
            weights = weights.filled(0)
        with np.errstate(divide="ignore"):
            error = 1.0 / np.abs(one_per_pixel("weights", weights, shape)).reshape(
                layout
            )
    exposure = Exposure(z, error=error)
    pixels = exposure.read()
    pixels.bad[~(np.isfinite(x) & np.isfinite(y)).reshape(exposure.shape)] = True
    return Points(x, y, pixels, shape, length, exposure.unit)


def flat_coordinates(
    x: Value, y: Value, length: Unit, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of every pixel as plain numbers in ``length``."""
    flat = []
    for name, axis in (("x", x), ("y", y)):
        if length == u.pix and not hasattr(axis, "unit"):
            axis = np.asarray(axis) * u.pix
        try:
            values = u.Quantity(axis, dtype=float).to_value(length or u.one)
        except u.UnitsError:
            raise u.UnitsError(
                f"{name} must have a unit like the model's and the other "
                f"coordinate's, '{length or u.one}'"
            ) from None
        flat.append(one_per_pixel(name, values, shape).ravel())
    return flat[0], flat[1]


def pixel_size(points: Points, given: Value) -> float:
    """Return the side of a pixel in the unit of the coordinates."""
    if given is not None:
        unit = points.length or u.one
        return float(u.Quantity(given, unit).value)
    if points.length in (None, u.pix, u.one):
        return 1.0
    steps = np.concatenate(
        [np.diff(np.unique(axis[np.isfinite(axis)])) for axis in (points.x, points.y)]
    )
    size = steps.min() if len(steps) else np.nan
    if not len(steps) or not np.allclose(steps / size, np.round(steps / size), 0, 1e-3):
        raise InputError(
            f"x and y are in {points.length} and not on a square grid, so the size of "
            "a pixel is unknown; pass pixel_scale"
        )
    return float(size)


def psf_for_points(
    psf: PSFLike | None, points: Points, basis: Basis, pixel_scale: Value
) -> tuple[Component, ...]:
    """Return a PSF in the unit of the coordinates.

    A `Shapelet2D` is a function of those coordinates. All other kinds are in pixels.
    """
    if psf is None:
        return ()
    own_unit = getattr(psf, "_length_unit", None)
    if own_unit not in (None, u.pix):
        size = own_unit.to(points.length or u.one)
    elif own_unit is None and hasattr(psf, "_length_unit"):
        size = 1.0
    else:
        size = pixel_size(points, pixel_scale)
    components = as_kernel(psf).components(basis.x / size, basis.y / size)
    return tuple(Component(vector / size, beta * size) for vector, beta in components)


def one_each(items: Sequence | None, count: int, name: str) -> list:
    """Return one item for each exposure; `None` serves for all."""
    if items is None:
        return [None] * count
    is_list = isinstance(items, Sequence | np.ndarray) and not np.isscalar(items)
    if not is_list or len(items) != count:
        raise InputError(
            f"{name} must be a list with one item for each of {count} images"
        )
    return list(items)


def read_exposures(
    exposures: Sequence[Exposure],
    reference: WCSLike | None,
    basis: Basis,
    integrate: bool,
) -> Iterator[tuple[Sampling, Pixels, Region]]:
    """Cut out the pixels near a basis that is placed in the pixels of ``reference``."""
    if len({exposure.noise is None for exposure in exposures}) > 1:
        raise InputError("only some images have errors; give them for all or for none")
    wcses = [celestial_wcs(exposure.wcs) for exposure in exposures]
    reference = wcses[0] if reference is None else celestial_wcs(reference)
    if len({wcs is None for wcs in (reference, *wcses)}) > 1:
        raise InputError(
            "only some images have a celestial WCS; give one for each, or none at all "
            "if they share one pixel grid"
        )
    for exposure, wcs in zip(exposures, wcses, strict=True):
        center, jacobian = _place(basis, reference, wcs)
        psf = psf_in_pixels(exposure.psf, *center.clip(0, exposure.shape[::-1]))
        local = Sampling(np.empty(0), np.empty(0), psf, jacobian, float(integrate))
        region = box_around(center[0], center[1], local.reach(basis), exposure.shape)
        y, x = np.mgrid[region].reshape(2, -1)
        dx, dy = jacobian @ (basis.x, basis.y) - center
        pixels = _in_unit(exposure, region, exposures[0].unit)
        yield replace(local, x=x + dx, y=y + dy), pixels, region


def _place(
    basis: Basis, reference: WCSLike, wcs: WCSLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis centre in an exposure, and the local map to its pixels."""
    if wcs is reference:
        return np.array([basis.x, basis.y]), np.eye(2)
    center = np.array(pixel_position(wcs, *sky_position(reference, basis.x, basis.y)))
    if not np.isfinite(center).all():
        return np.full(2, _NOWHERE), np.eye(2)
    to_sky = sky_jacobian(reference, basis.x, basis.y)[0]
    return center, np.linalg.solve(sky_jacobian(wcs, *center)[0], to_sky)


def _in_unit(exposure: Exposure, region: Region, unit: Unit) -> Pixels:
    data, error, bad = exposure.read(region)
    try:
        factor = (exposure.unit or u.one).to(unit or u.one)
    except u.UnitsError:
        raise InputError(
            f"one image is in '{exposure.unit}' and the first in '{unit}'; put them "
            "all on one flux scale"
        ) from None
    return Pixels(data * factor, None if error is None else error * factor, bad)

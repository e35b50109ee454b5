"""Telling a bright star from a galaxy by its core, which may be saturated."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...exposure import Exposure
from ...tiles import box_around
from ..overview import median_of_known

# The foot of a core is where it has fallen to this share of its peak.
_FOOT = 0.05
# A star reaches its foot within this many FWHM. No galaxy does, along its major axis.
_STAR_FOOT = 1.7
# If its top is cut off, it does so within this many times its radius at half the peak,
# as a Gaussian would. An exponential disc needs three times or more.
_STEEP = 2.3
# A core is seen along so many rays. The longest few may follow spikes or neighbours.
_RAYS, _IGNORED = 24, 1 / 6
# The stamps that are tried, as half-widths in FWHM, until one is ample for the core.
_HALF_WIDTHS = (6, 12, 24, 48)


class Core(NamedTuple):
    """A source's centre, the radius within which it is near its peak, and its kind."""

    x: float
    y: float
    radius: float
    starlike: bool


def examine_core(exposure: Exposure, x: float, y: float, fwhm: float) -> Core:
    """Return the core of the source at a rough position, given the PSF's FWHM."""
    for half in np.multiply(_HALF_WIDTHS, max(fwhm, 2)):
        box = box_around(x, y, half, exposure.shape)
        data, _, bad = exposure.read(box)
        x0, y0 = box[1].start, box[0].start
        near = box_around(x - x0, y - y0, max(fwhm, 3), data.shape)
        if (peak := data[near].max(initial=0)) <= 0:
            return Core(x, y, 0.0, False)
        # A saturated core may be masked or hollow, and have a bleed trail.
        if bad.any():
            data = data[*ndimage.distance_transform_edt(bad, None, False, True)]
        groups = ndimage.label(data > peak / 3)[0]
        own = groups == groups[near].flat[data[near].argmax()]
        (part,) = ndimage.find_objects(own.view(np.uint8))
        solid = ndimage.binary_fill_holes(np.pad(own[part], 1))
        depth = ndimage.distance_transform_edt(solid)
        if (radius := float(depth.max())) < half / 4:
            break
    row, column = ndimage.center_of_mass((depth - radius + 1.5).clip(min=0))
    row, column = row + part[0].start - 1, column + part[1].start - 1
    radii = np.arange(radius / 2, half, 0.5)
    rays = np.outer(np.exp(2j * np.pi * np.arange(_RAYS) / _RAYS), radii)
    profiles = ndimage.map_coordinates(
        data, [rays.imag + row, rays.real + column], order=1, cval=np.nan
    )
    shoulder, foot = (_fall(profiles, radii, share * peak) for share in (0.5, _FOOT))
    if np.sum(~np.isnan(foot)) < _RAYS / 3:
        return Core(column + x0, row + y0, radius, False)
    longest = np.nanquantile(foot, 1 - _IGNORED)
    masked = bad[round(row), round(column)]
    # A knot on the flank of something brighter is no core.
    if not masked and data[own].max() > 2 * peak:
        return Core(x, y, 0.0, False)
    # Of a masked core only the wings are left, which fall more slowly.
    slack = 1.5 if masked else 1
    limit = max(_STAR_FOOT * fwhm, slack * _STEEP * float(median_of_known(shoulder)))
    return Core(column + x0, row + y0, radius, bool(longest < limit))


def _fall(profiles: np.ndarray, radii: np.ndarray, level: float) -> np.ndarray:
    """Return where each ray first falls below a level; NaN if it leaves the image."""
    low = profiles < level
    unseen = np.where(np.isnan(profiles[:, -3]), np.nan, 2 * radii[-1])
    return np.where(low.any(axis=1), radii[low.argmax(axis=1)], unseen)

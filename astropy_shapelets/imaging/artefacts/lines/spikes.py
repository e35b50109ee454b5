"""Diffraction spikes: thin rays that fade away from a star, in any number."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..reasons import Band, MaskReason
from .ridges import Ridges, is_smooth, mean_of_sides, soften, without_sources

#: Spikes are sought at so many points on each ray, a PSF's width apart.
POINTS = 8
#: In bins: farther than any spike or halo reaches.
FARTHEST = 600
# There are so many rays, and each is compared with its sides this many widths away.
_RAYS, _FLANK = 120, 1.7
# In the scatter of a bin: the height of a spike at all but one of those points, and
# that at which it ends.
_HEIGHT, _END = 1.2, 0.6
# An elliptical wing, seen through bins, stands above its sides by less than this share.
_WING_CONTRAST = 0.2
# Noise and the bins make a spike seem to rise outwards by less than this factor. Over
# its length it falls by more, which a satellite's trail through the star does not.
_RISE = 1.5
# Spikes that differ in height by less than this factor vouch for each other. One that
# is alone could be a neighbour, unless it is longer than this many widths.
_ALIKE, _LONE_SPIKE = 3.0, 30.0
# It must also be fainter than this share of its star.
_LONE_SHARE = 0.01
# Rays fewer than this many apart are the same spike.
_SAME = 3


class Rays(NamedTuple):
    """Where to look, in bins: the star, the PSF's width and the least radius."""

    centre: complex
    unit: float
    inner: float


def may_have_spikes(
    ridges: Ridges, centres: np.ndarray, unit: float, inner: float
) -> np.ndarray:
    """Tell which of many peaks are worth a closer look."""
    # Batches bound the memory.
    batches = np.array_split(centres, len(centres) // 256 + 1)
    found = (_ray_heights(ridges, batch, unit, inner) for batch in batches)
    return np.concatenate([((h > _HEIGHT) & steady).any(1) for h, steady in found])


def find_spikes(ridges: Ridges, rays: Rays, fewest: int) -> list[complex]:
    """Return the ends of a star's spikes, if it surely has the ``fewest`` or more."""
    (heights,), (steady,) = _ray_heights(ridges, np.array([rays.centre]), *rays[1:])
    highest = ndimage.maximum_filter1d(heights, 2 * _SAME + 1, mode="wrap")
    (bright,) = np.nonzero((heights > _HEIGHT) & (heights == highest))
    found, clear = np.empty(0, complex), np.empty(0, bool)
    tops = np.empty(0)
    for ray in bright if steady[bright].any() else []:
        end = _follow(ridges, rays, 2 * np.pi * ray / _RAYS)
        profile = _profile(ridges, rays, end)
        if _fades(profile) and not _is_near(end - rays.centre, found):
            found = np.append(found, end - rays.centre)
            clear = np.append(clear, steady[ray] and is_smooth(profile))
            tops = np.append(tops, np.log(heights[ray]))
    # An opposed pair and a third are no chance, even if galaxies lie on them all.
    opposed = np.array([_is_near(-offset, found) for offset in found], bool)
    sure = clear | (opposed & (len(found) >= 3))
    ends, tops = list(rays.centre + found[sure]), tops[sure]
    paired = np.any(np.diff(np.sort(tops)) < np.log(_ALIKE))
    long = any(abs(end - rays.centre) > _LONE_SPIKE * rays.unit for end in ends)
    # A trail that passes a faint star fades along any ray that it leaves.
    peak = ridges.at(np.array([rays.centre]))[0]
    long &= not np.exp(max(tops, default=0)) > _LONE_SHARE * peak
    if len(ends) < fewest or not (paired or long):
        return []
    alike = bright[np.abs(np.log(heights[bright]) - np.mean(tops)) < np.log(_ALIKE)]
    return complete_spikes(ridges, rays, ends, 2 * np.pi * alike / _RAYS)


def complete_spikes(
    ridges: Ridges, rays: Rays, ends: list[complex], angles: np.ndarray
) -> list[complex]:
    """Return a star's ``ends`` and those of any spikes at the likely ``angles``."""
    ends, tried = list(ends), [end - rays.centre for end in ends]
    for angle in angles:
        direction = np.exp(1j * angle)
        if _is_near(direction, np.array(tried)):
            continue
        tried.append(direction)
        end = _follow(ridges, rays, angle)
        far = (
            (end - rays.centre)
            / abs(end - rays.centre)
            * (rays.inner + 2 * POINTS * rays.unit)
        )
        profile = _profile(ridges, rays, rays.centre + far)
        new = not _is_near(far, np.subtract(ends, rays.centre))
        if new and len(profile) and np.median(profile) > _HEIGHT:
            ends.append(end)
    return ends


def mask_spike(ridges: Ridges, rays: Rays, end: complex) -> Band:
    """Return a spike's mask, as wide as its inner half needs."""
    direction = (end - rays.centre) / abs(end - rays.centre)
    start = rays.centre + direction * (rays.inner + POINTS * rays.unit / 2)
    width = ridges.half_width(start, start + direction * max(abs(end - start) / 2, 4))
    ends = (*ridges.to_pixels(rays.centre), *ridges.to_pixels(end))
    return Band(*ends, min(width, 2.5 * rays.unit) * ridges.side, MaskReason.SPIKE)


def _is_near(direction: complex, others: np.ndarray) -> bool:
    return bool(
        np.any(np.abs(np.angle(others / direction)) < _SAME * 2 * np.pi / _RAYS)
    )


def _above_sides(
    ridges: Ridges, rays: Rays, offsets: np.ndarray, *, lenient: bool = False
) -> np.ndarray:
    """Return the height of points above their sides, which are as far from the star."""
    turn = np.exp(1j * _FLANK * rays.unit / np.abs(offsets))
    middle, *sides = ridges.at(rays.centre + offsets * [turn**0, turn, 1 / turn])
    return middle - mean_of_sides(*sides, lenient=lenient)


def _ray_heights(
    ridges: Ridges, centres: np.ndarray, unit: float, inner: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the height that each ray keeps nearly all along, as ``[centre, ray]``.

    The second array tells which fall steadily, as a ray through a neighbour does not.
    """
    radii, rays = inner + unit * np.arange(POINTS), np.arange(_RAYS)[:, None]
    values = ridges.at(np.add.outer(centres, np.exp(2j * np.pi * rays / _RAYS) * radii))
    turn = np.ceil(_FLANK * unit / radii * _RAYS / (2 * np.pi)).astype(int)
    sides = [values[:, (rays + k) % _RAYS, np.arange(POINTS)] for k in (turn, -turn)]
    ground = mean_of_sides(*sides)
    heights = values - ground - _WING_CONTRAST * ground.clip(min=0)
    # A steep wing or a source beside a spike can only hide some of its height.
    most = values - (1 - _WING_CONTRAST) * np.fmin(*sides)
    least = np.fmin.accumulate(most, axis=-1)
    steady = ~(heights > _RISE * (least.clip(min=0) + 2 * _HEIGHT)).any(axis=-1)
    heights.sort()
    # NaN sorts last. A ray that is half unknown says nothing.
    return np.where(np.isnan(heights[..., POINTS // 2]), 0, heights[..., 1]), steady


def _profile(ridges: Ridges, rays: Rays, end: complex) -> np.ndarray:
    """Return a spike's height at each bin along it that can be seen."""
    length = abs(end - rays.centre)
    radii = np.arange(rays.inner, max(length, rays.inner + POINTS * rays.unit))
    heights = _above_sides(ridges, rays, radii * (end - rays.centre) / length)
    return heights[~np.isnan(heights)]


def _fades(heights: np.ndarray) -> bool:
    """Tell whether a ray grows fainter outwards, as a row of neighbours does not."""
    if len(heights) < 3:
        return False
    first, second, last = (np.median(part) for part in np.array_split(heights, 3))
    return bool(first > max(second, _RISE * last) and second > max(last - _END, _END))


def _follow(ridges: Ridges, rays: Rays, angle: float) -> complex:
    """Return the end of the spike that leaves a star near some angle."""
    reach, spread = 4 * rays.inner, 3 * np.pi / _RAYS
    while True:
        angles = angle + spread * np.linspace(-1, 1, 11)
        radii = np.arange(rays.inner, reach)
        offsets = np.outer(np.exp(1j * angles), radii)
        height = _above_sides(ridges, rays, offsets, lenient=True)
        height = soften(without_sources(height), 2.0)
        total = np.nan_to_num(height - _END, nan=-_END / 8).cumsum(axis=1)
        best, last = np.unravel_index(total.argmax(), total.shape)
        if radii[last] < 0.6 * reach or reach > FARTHEST:
            return rays.centre + offsets[best, last] * (1 + rays.unit / radii[last])
        angle, reach, spread = float(angles[best]), 2 * reach, spread / 2

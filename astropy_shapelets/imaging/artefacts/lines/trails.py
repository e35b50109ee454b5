"""Satellite trails, and other long straight lines, bright or dark."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...pixels import smooth
from ..overview import BIN, Overview, median_of_known
from ..reasons import Band, MaskReason
from .radon import strong_segments
from .ridges import Ridges, is_smooth, mean_of_sides, soften, without_sources

# Lengths and widths below are in bins, and heights in the scatter of a bin.

# A second search, in bins this much larger, finds the wide trails of defocused objects.
_COARSER = 4
# The lengths of the segments that are summed. Longer trails are found by their parts.
_LENGTHS = (32, 128)
# A bin counts for no more than this, or the sources would outweigh any trail.
_CLIP = 2.0
# Smoothing on this scale gives the local sky, which is not to look like a line.
_LOCAL_SKY = 6.0
# A trail is compared with the mean at these distances on each side.
_FLANKS = np.array([3.0, 4.0])
# In sigma: what a segment needs to be looked at, to stand above both of its sides, and
# to be a trail. Of the million segments in an image, chance takes none past the last.
_CANDIDATE, _RIDGE, _SURE = 5.5, 4.0, 6.0
# In the pixels' sigma. A fainter trail adds under 1 to the S/N of a source on it, and
# would cost more to mask than to leave. A wide one, being flatter, may be higher.
_HARMLESS = 0.15
# Nothing shorter than this is a trail.
_SHORTEST = 20
# A trail shorter than the first length must have the height given next, or it could be
# a faint thin galaxy, and does no harm. Up to the last length, it must be level.
_SHORT, _SHORT_HEIGHT, _LONGER_THAN_A_GALAXY = 50, 6.0, 120
# A galaxy is brighter in the middle than at either end by more than this factor.
_PEAKED = 1.7
# A trail is longer than this many times its mask's half-width.
_SLENDER = 9.0
# A bump this high, twice its noise, is a source on the line or beside it. Of a chain of
# sources less than this share is left between the bumps.
_BUMP, _CLEAR_SHARE = 1.3, 0.4
# So many dashes, over this share of a line, are no chance row of galaxies.
_FEWEST_DASHES, _DASHED_SHARE = 4, 0.3
# The ends of a trail are tried at these offsets from where they were thought to be.
_SHIFTS = np.arange(-4, 5)
# Time is bounded by giving up after this many false leads, and one more for each
# so many bins.
_FALSE_LEADS, _BINS_PER_LEAD = 20, 10_000


class _Line(NamedTuple):
    start: complex
    end: complex
    sign: float

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    @property
    def points(self) -> np.ndarray:
        return np.linspace(self.start, self.end, int(self.length) + 1)

    @property
    def direction(self) -> complex:
        return (self.end - self.start) / self.length


def find_trails(overview: Overview, hidden: list[Band]) -> list[Band]:
    """Return masks for the trails that do not lie under the ``hidden`` bands."""
    ridges = Ridges.of(overview)
    for band in hidden:
        ridges.hide(band)
    trails = _search(ridges)
    return trails + _search(ridges.coarser(_COARSER))


def _search(ridges: Ridges) -> list[Band]:
    if max(ridges.image.shape) < _SHORTEST:
        return []
    x0, y0, x1, y1, strength = strong_segments(
        _flattened(ridges.image), _LENGTHS, _CANDIDATE
    ).T
    start, end, sign = x0 + 1j * y0, x1 + 1j * y1, np.sign(strength)
    rank = _rank(ridges, start, end, sign)
    trails: list[Band] = []
    leads = _FALSE_LEADS + ridges.image.size // _BINS_PER_LEAD
    while leads and rank.max(initial=0) > _RIDGE:
        best = int(rank.argmax())
        line, found = _follow_lead(ridges, _Line(start[best], end[best], sign[best]))
        rank[best], rest = 0, rank > _RIDGE
        if found:
            trails.append(_as_band(ridges, line))
            ridges.hide(trails[-1])
            rest[best] = False
            rank[rest] = _rank(ridges, start[rest], end[rest], sign[rest])
        else:
            leads -= 1
            # Segments that lie along the same thing would lead to it again.
            ends = (np.array([start, end]) - line.start) / line.direction
            beside = np.abs(ends.imag).max(axis=0) < _FLANKS[0]
            middle = ends.real.mean(axis=0)
            rank[beside & (middle > 0) & (middle < line.length)] = 0
    return trails


def _follow_lead(ridges: Ridges, seed: _Line) -> tuple[_Line, bool]:
    """Return the line that a segment belongs to, and whether that is a trail."""
    heights = _height(ridges, seed, seed.points)
    level = float(np.nan_to_num(median_of_known(heights)))
    line = _trace(ridges, seed, 1.0, float(np.clip(level / 2, 0.2, 0.8)))
    if _is_trail(ridges, line):
        return line, True
    if level < _SHORT_HEIGHT:
        return line, False
    # A short bright trail may have been followed on along a chance row of galaxies.
    bright = _trace(ridges, seed, level / _CLIP, 1.0)
    lit = bright.points[_height(ridges, bright, bright.points) > level / 2]
    if len(lit) < _SHORTEST:
        return line, False
    bright = _Line(lit[0], lit[-1], bright.sign)
    return (bright, True) if _is_trail(ridges, bright) else (line, False)


def _flattened(image: np.ndarray) -> np.ndarray:
    """Return the image without its local sky, clipped, and zero where it is unknown."""
    known = (~np.isnan(image)).astype(np.float32)
    image = np.nan_to_num(image)
    sky = smooth(image.clip(-_CLIP, _CLIP), _LOCAL_SKY)
    sky /= smooth(known, _LOCAL_SKY).clip(min=0.1)
    return (image.clip(-_CLIP, _CLIP) - sky) * known


def _rank(
    ridges: Ridges, start: np.ndarray, end: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """Return by how many sigma most of each segment stands above both its sides."""
    span = (end - start)[:, None]
    rank = np.zeros(len(start))
    step = 1j * span / np.abs(span) * _FLANKS[0]
    for long in (False, True):
        (rows,) = np.nonzero((np.abs(span[:, 0]) > 2 * _LENGTHS[0]) == long)
        points = start[rows, None] + span[rows] * np.linspace(0, 1, _LENGTHS[long])
        middle, left, right = (ridges.at(points + k * step[rows]) for k in (0, 1, -1))
        # Beside an edge or a mask, the one side that is known serves for both.
        left, right = np.where(np.isnan([left, right]), [right, left], [left, right])
        excess = sign[rows, None] * (middle - np.array([left, right]))
        count = np.sum(~np.isnan(excess), axis=-1, keepdims=True)
        places = (count * np.array([0.25, 0.55, 0.8])).astype(int)
        low, middle, high = np.take_along_axis(np.sort(excess), places, axis=-1).T
        # Sources raise the lower quartile least. On blank sky it is at -0.6, and its
        # error is 1.25 over the root of the count. Dashes have a level top instead.
        dashed = (middle > 2 * _CLIP) & (high < _PEAKED * middle)
        height = np.where(dashed, middle, low + 0.6).T
        rank[rows] = np.nan_to_num(height * np.sqrt(count[..., 0]) / 1.25).min(axis=0)
    return rank


def _contrast(ridges: Ridges, line: _Line, points: np.ndarray) -> np.ndarray:
    """Return the height above each side at points along a line, as ``[side, ...]``."""
    offsets = 1j * line.direction * np.array([_FLANKS, -_FLANKS])
    sides = ridges.at(np.add.outer(offsets, points)).mean(axis=1)
    # Beside an edge or a mask, the one side that is known serves for both.
    sides = np.where(np.isnan(sides), sides[::-1], sides)
    return line.sign * (ridges.at(points) - sides)


def _height(ridges: Ridges, line: _Line, points: np.ndarray) -> np.ndarray:
    """Return the height above both sides."""
    return -mean_of_sides(*-_contrast(ridges, line, points), lenient=True)


def _trace(ridges: Ridges, line: _Line, unit: float, cost: float) -> _Line:
    """Turn, shift and stretch a segment to cover as much of a ridge as it can.

    It goes as far as the height, in some ``unit``, stays above a ``cost`` on average.
    """
    first, last = (ends.ravel()[:, None] for ends in np.meshgrid(_SHIFTS, _SHIFTS))
    fine = False
    for _ in range(8):
        # Each round may reach as far again, which the direction is good enough for.
        reach, step = (8, 0.2) if fine else (max(line.length, _SHORTEST), 0.5)
        points = line.start + line.direction * np.arange(-reach, line.length + reach)
        points = _inside(points, ridges.image.shape)
        if len(points) < 2:
            break
        normal = 1j * line.direction * step
        contrast = _height(ridges, line, points + normal * _SHIFTS[:, None]) / unit
        gain = np.nan_to_num(
            soften(without_sources(contrast), _CLIP) - cost, nan=-cost / 8
        )
        shift = first + (last - first) * np.linspace(0, 1, len(points))
        taken = gain[np.rint(shift).astype(int) - _SHIFTS[0], np.arange(len(points))]
        total = np.pad(taken.cumsum(axis=1), [(0, 0), (1, 0)])
        score = total - np.minimum.accumulate(total, axis=1)
        best, stop = np.unravel_index(score.argmax(), score.shape)
        begin = total[best, : stop + 1].argmin()
        if stop - begin < 2:
            break
        path = points + normal * shift[best]
        before, line = line, _Line(path[begin], path[stop - 1], line.sign)
        if fine:
            break
        fine = line.length < before.length + 4
    return line


def _inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    x, y = points.real, points.imag
    return points[(x > -2) & (x < shape[1] + 1) & (y > -2) & (y < shape[0] + 1)]


def _is_trail(ridges: Ridges, line: _Line) -> bool:
    """Tell a trail from chance, the edge of something, a chain and a thin galaxy."""
    points = line.points
    sides = _contrast(ridges, line, points)
    points, sides = points[known := ~np.isnan(sides[0])], sides[:, known]
    if len(points) < _SHORTEST:
        return False
    height = -mean_of_sides(*-sides, lenient=True)
    smoothed = without_sources(height)
    if line.length > _LONGER_THAN_A_GALAXY:
        top = line.sign * ridges.at(points)
        return _is_unbroken(ridges, sides) or _is_dashed(smoothed, height, top)
    if not (_is_unbroken(ridges, sides) and is_smooth(height)):
        return False
    if line.length < _SLENDER * ridges.half_width(*line):
        return False
    # The spike of a star that is masked or beyond the edge may be short, and fades
    # from there. A line with two free ends must be level.
    beyond = [
        line.start - _FLANKS * line.direction,
        line.end + _FLANKS * line.direction,
    ]
    cut = np.isnan(ridges.at(np.array(beyond))).any(axis=1)
    fifths = np.array([np.median(part) for part in np.array_split(height, 5)])
    ends = fifths[[0, -1]]
    if cut.any():
        return bool(np.median(fifths[1:-1]) < _PEAKED * ends[cut].max())
    if line.length < _SHORT and np.median(fifths) < _SHORT_HEIGHT:
        return False
    return bool(np.median(fifths[1:-1]) < _PEAKED * ends.min())


def _is_unbroken(ridges: Ridges, sides: np.ndarray) -> bool:
    """Tell whether a ridge is surely there between the sources that it crosses."""
    sides = sides.clip(-2 * _CLIP, 2 * _CLIP)
    height = ndimage.uniform_filter1d(sides.mean(axis=0), 3)
    level = ndimage.median_filter(height, 2 * _SHORTEST + 1, mode="mirror")
    clear = ~ndimage.maximum_filter1d(np.abs(height - level) > _BUMP, 5)
    if clear.mean() < _CLEAR_SHARE:
        return False
    means = sides[:, clear].mean(axis=1)
    harmless = _HARMLESS * (ridges.side / BIN) ** 0.5 / ridges.scatter
    return bool(means.min() * np.sqrt(clear.sum()) > _SURE and means.mean() > harmless)


def _is_dashed(smoothed: np.ndarray, height: np.ndarray, top: np.ndarray) -> bool:
    """Tell whether a line is many thin dashes of one height, as a tumbler leaves."""
    lit = smoothed > 1.5 * _CLIP
    if lit.mean() < _DASHED_SHARE or ndimage.label(lit)[1] < _FEWEST_DASHES:
        return False
    low, high = np.quantile(height[lit], [0.25, 0.75])
    thin = np.median(height[lit]) > 0.8 * np.median(top[lit])
    return bool(thin and high < _PEAKED * low)


def _as_band(ridges: Ridges, line: _Line) -> Band:
    """Return the mask, which runs on by as much as the ends are uncertain."""
    radius = ridges.half_width(*line) * ridges.side
    points = line.points
    height = median_of_known(_height(ridges, line, points))
    beyond = line.direction * (1 + _SHORTEST / 2 / max(float(height), 0.7) ** 2)
    start, end = map(ridges.to_pixels, (line.start - beyond, line.end + beyond))
    return Band(*start, *end, radius, MaskReason.TRAIL)

"""What shows a line to be a trail, and not chance, a row of sources or a galaxy."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...tiles import Tile
from ..overview import BIN, median_of_known
from .ridges import Ridges, is_smooth, mean_of_sides, without_sources

# Lengths and widths below are in bins, and heights in the scatter of a bin.

# A bin counts for no more than this, or the sources would outweigh any trail.
CLIP = 2.0
# A trail is compared with the mean at these distances on each side.
FLANKS = np.array([3.0, 4.0])
# In the pixels' sigma. A fainter trail adds under 1 to the S/N of a source on it, and
# would cost more to mask than to leave. A wide one, being flatter, may be higher.
_HARMLESS = 0.15
# Nothing shorter than this is a trail.
SHORTEST = 20
# A trail shorter than the first length must have the height given next, or it could be
# a faint thin galaxy, and does no harm. Up to the last length, it must be level.
_SHORT, _SHORT_HEIGHT, _LONGER_THAN_A_GALAXY = 50, 6.0, 120
# A ridge this high can be seen bin by bin, and its ends from the bins this far off.
CLEAR_HEIGHT, _END_BINS = 3.0, np.arange(2.0, 7.0)
# A galaxy is brighter in the middle than at either end by more than this factor.
PEAKED = 1.7
# A trail is longer than this many times its half-width at half its height.
_SLENDER = 16.0
# A bump this high, twice its noise, is a source on the line or beside it. Of a chain of
# sources less than this share is left between the bumps.
_BUMP, _CLEAR_SHARE = 1.3, 0.4
# So many dashes, over this share of a line, are no chance row of galaxies.
_FEWEST_DASHES, _DASHED_SHARE = 4, 0.3
# Just inside its end, a trail is within this factor of its usual height.
_SAG = 1.4
# In sigma. Of the million segments in an image, chance takes none this far.
_SURE = 6.0


class Line(NamedTuple):
    """A segment between two points; ``sign`` is -1 if it is dark."""

    start: complex
    end: complex
    sign: float

    @property
    def length(self) -> float:
        """In bins."""
        return abs(self.end - self.start)

    @property
    def points(self) -> np.ndarray:
        """One for each bin along it."""
        return np.linspace(self.start, self.end, int(self.length) + 1)

    @property
    def direction(self) -> complex:
        """A step of one bin along it."""
        return (self.end - self.start) / self.length


def _contrast(ridges: Ridges, line: Line, points: np.ndarray) -> np.ndarray:
    """Return the height above each side at points along a line, as ``[side, ...]``."""
    offsets = 1j * line.direction * np.array([FLANKS, -FLANKS])
    sides = ridges.at(np.add.outer(offsets, points)).mean(axis=1)
    # Beside an edge or a mask, the one side that is known serves for both.
    sides = np.where(np.isnan(sides), sides[::-1], sides)
    return line.sign * (ridges.at(points) - sides)


def height_at(ridges: Ridges, line: Line, points: np.ndarray) -> np.ndarray:
    """Return the height above both sides."""
    return -mean_of_sides(*-_contrast(ridges, line, points), lenient=True)


def _visible(ridges: Ridges, line: Line) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points of a line that can be seen, their contrasts and heights."""
    sides = _contrast(ridges, line, line.points)
    sides = sides[:, known := ~np.isnan(sides[0])]
    return line.points[known], sides, -mean_of_sides(*-sides, lenient=True)


def is_trail(ridges: Ridges, line: Line) -> bool:
    """Tell a trail from chance, the edge of something, a chain and a thin galaxy."""
    points, sides, height = _visible(ridges, line)
    if len(points) < SHORTEST:
        return False
    if line.length > _LONGER_THAN_A_GALAXY:
        top = line.sign * ridges.at(points)
        return _is_unbroken(ridges, sides) or _is_dashed(height, top)
    if not is_ridge(ridges, line):
        return False
    # The spike of a star that is masked or beyond the edge may be short, and fades
    # from there. A line with two free ends must be level.
    cut = np.isnan(ridges.at(_past_ends(line, FLANKS))).any(axis=1)
    fifths = np.array([np.median(part) for part in np.array_split(height, 5)])
    ends = fifths[[0, -1]]
    if cut.any():
        return bool(np.median(fifths[1:-1]) < PEAKED * ends[cut].max())
    if line.length < _SHORT and np.median(fifths) < _SHORT_HEIGHT:
        return False
    return bool(np.median(fifths[1:-1]) < PEAKED * ends.min())


def is_ridge(ridges: Ridges, line: Line) -> bool:
    """Tell whether a short line is one slender thing, and not a row of galaxies."""
    points, sides, height = _visible(ridges, line)
    # Along the image's edge, any slope would pass for the one side of a ridge.
    depth = Tile.whole(ridges.image.shape).depth(points.real, points.imag)
    return bool(
        np.sum(depth > FLANKS[0]) >= SHORTEST / 2
        and _is_unbroken(ridges, sides)
        and is_smooth(height)
        and line.length > _SLENDER * ridges.half_width(*line, share=0.5)
    )


def _past_ends(line: Line, distances: np.ndarray) -> np.ndarray:
    """Return the points at some distances beyond each end, as ``[end, distance]``."""
    steps = distances * line.direction
    return np.array([line.start - steps, line.end + steps])


def ends_sharply(ridges: Ridges, line: Line) -> bool:
    """Tell whether a line stops at once at an end, from near its full height."""
    inside, outside = (
        median_of_known(height_at(ridges, line, _past_ends(line, sign * _END_BINS)))
        for sign in (-1, 1)
    )
    level = median_of_known(height_at(ridges, line, line.points))
    high = inside > max(CLEAR_HEIGHT, level / _SAG)
    return bool(np.any(high & (outside < inside / 5)))


def _is_unbroken(ridges: Ridges, sides: np.ndarray) -> bool:
    """Tell whether a ridge is surely there between the sources that it crosses."""
    sides = sides.clip(-2 * CLIP, 2 * CLIP)
    height = ndimage.uniform_filter1d(sides.mean(axis=0), 3)
    level = ndimage.median_filter(height, 2 * SHORTEST + 1, mode="mirror")
    clear = ~ndimage.maximum_filter1d(np.abs(height - level) > _BUMP, 5)
    if clear.mean() < _CLEAR_SHARE:
        return False
    means = sides[:, clear].mean(axis=1)
    harmless = _HARMLESS * (ridges.side / BIN) ** 0.5 / ridges.scatter
    return bool(means.min() * np.sqrt(clear.sum()) > _SURE and means.mean() > harmless)


def _is_dashed(height: np.ndarray, top: np.ndarray) -> bool:
    """Tell whether a line is many thin dashes of one height, as a tumbler leaves."""
    lit = without_sources(height) > CLEAR_HEIGHT
    if lit.mean() < _DASHED_SHARE or ndimage.label(lit)[1] < _FEWEST_DASHES:
        return False
    low, high = np.quantile(height[lit], [0.25, 0.75])
    thin = np.median(height[lit]) > 0.8 * np.median(top[lit])
    return bool(thin and high < PEAKED * low)

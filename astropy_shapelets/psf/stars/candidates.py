"""Measure the size and shape of the sources that could be stars."""

from math import pi
from typing import NamedTuple

import numpy as np

from ...imaging.exposure import Exposure
from ...imaging.pixels import nearest
from ...imaging.sources import Sources
from ...imaging.statistics import robust_sigma
from .stamps import (
    Shapes,
    Stamps,
    border_level,
    masked_median,
    measure_shapes,
    read_stamps,
)

#: The most sources that are read.
MAX_READ = 20_000
# The brightest quarter are measured, which reaches a S/N of about 30, but no fewer and
# no more than these: several times the stars that a fit takes.
_MEASURED_SHARE, _MEASURED_RANGE = 0.25, (800, 2000)
# A source is measured on the first of these half-widths that is ample for it.
_HALF_WIDTHS = (9, 20, 44)
# A stamp is ample if it reaches this many radii, where a Gaussian has fallen to 0.4%.
_AMPLE = 3.3
# Fainter sources have no measurable size.
_MIN_SNR = 5.0
# The sky is measured around so many faint sources, on stamps of this half-width, in
# blocks of pixels about as wide as noise is ever correlated.
_SKY_SAMPLES, _SKY_HALF, _SKY_BLOCK = 60, 22, 3


class Candidates(NamedTuple):
    """Sources from bright to faint, with ``shapes.center`` in the image's pixels.

    ``row`` is the place in the catalogue. ``peak`` is the highest pixel near the
    centre, ``flat`` says that too many others are level with it, and ``brink`` is the
    lowest of the four beside it, over the peak. ``lost`` says that the measurement
    wandered off, usually to a neighbour.
    """

    row: np.ndarray
    shapes: Shapes
    peak: np.ndarray
    flat: np.ndarray
    brink: np.ndarray
    lost: np.ndarray


def measure_candidates(exposure: Exposure, sources: Sources) -> Candidates | None:
    """Measure the brighter sources, or return `None` if there are none."""
    position = np.stack([sources.x, sources.y], axis=1)
    inside = (position >= -0.5) & (position < np.array(exposure.shape[::-1]) - 0.5)
    rows = np.flatnonzero(inside.all(axis=1))
    rows = rows[np.lexsort(position[rows].T)]
    rows = rows[:: len(rows) // MAX_READ + 1]
    if not len(rows):
        return None
    wanted = int(np.clip(_MEASURED_SHARE * len(rows), *_MEASURED_RANGE))
    if sources.ranked:
        # Only the brightest are measured, and only the faintest show the sky.
        rows = np.delete(np.sort(rows), np.s_[wanted:-_SKY_SAMPLES])
    pixel = nearest(position[rows])
    stamps = read_stamps(exposure, pixel, _HALF_WIDTHS[0])
    quick = _quick_snr(stamps, position[rows] - pixel + _HALF_WIDTHS[0])
    order = np.argsort(-quick, kind="stable")
    level, noise = _measure_sky(exposure, pixel[order[-_SKY_SAMPLES:]], quick.max())
    order = order[:wanted]
    order = order[quick[order] > _MIN_SNR * noise]
    if not len(order):
        return None

    rows, stamps = rows[order], stamps.take(order)
    shapes = _measure_on_ample_stamps(exposure, stamps, position[rows], level)
    shapes = shapes._replace(snr=shapes.snr / noise)
    moved = np.hypot(*(shapes.center - position[rows]).T)
    lost = (moved > np.fmax(2, shapes.radius)) | _repeats(shapes.center, moved)
    shapes.center[lost], shapes.snr[lost] = (
        position[rows[lost]],
        quick[order[lost]] / noise,
    )
    shapes.flux[lost] = shapes.radius[lost] = shapes.g[lost] = np.nan
    shapes.missing[lost] = 0
    return Candidates(rows, shapes, *_examine_tops(stamps, shapes, level), lost)


def _quick_snr(stamps: Stamps, center: np.ndarray) -> np.ndarray:
    """Return the S/N, by the stamps' own weights, under a Gaussian of 2 pixels."""
    along_x, along_y = (np.exp(-(offset**2) / 8) for offset in stamps.offsets(center))
    pulls = stamps.data * np.sqrt(stamps.weight)
    return (along_y[:, None] @ pulls @ along_x[..., None]).ravel() / np.sqrt(4 * pi)


def _measure_sky(
    exposure: Exposure, pixel: np.ndarray, signal: float
) -> tuple[float, float]:
    """Return the sky's level, and its noise over what the weights imply.

    The noise is that of blocks of pixels, which takes in most of any correlation. An
    error that the caller gave is trusted if it is the larger.
    """
    stamps = read_stamps(exposure, pixel, _SKY_HALF)
    count, side = len(pixel), (2 * _SKY_HALF + 1) // _SKY_BLOCK
    data, weight = (
        plane.reshape(count, side, _SKY_BLOCK, side, _SKY_BLOCK) for plane in stamps
    )
    good = weight.min(axis=(2, 4)) > 0
    good[:, 4:-4, 4:-4] = False
    means, good = data.mean(axis=(2, 4)).reshape(count, -1), good.reshape(count, -1)
    least = 1.0 if exposure.noise is not None else max(1e-7 * signal, 1e-300)
    if not good.any():
        return 0.0, least
    levels = masked_median(means, good)
    root = np.sqrt(weight.sum(axis=(2, 4))).reshape(count, -1)
    pulls = ((means - levels[:, None]) * root)[good]
    noise = robust_sigma(pulls)
    return float(np.median(levels[good.any(axis=1)])), max(noise, least)


def _measure_on_ample_stamps(
    exposure: Exposure, stamps: Stamps, position: np.ndarray, level: float
) -> Shapes:
    """Measure every source, and again on larger stamps those that need it."""
    pixel, rows = nearest(position), np.arange(len(position))
    shapes, sky = None, np.array(level)
    for half in _HALF_WIDTHS:
        if shapes is not None:
            stamps = read_stamps(exposure, pixel[rows], half)
            sky = border_level(stamps)[:, None, None]
        corner = pixel[rows] - half
        clean = Stamps(stamps.data - sky * (stamps.weight > 0), stamps.weight)
        new = measure_shapes(clean, position[rows] - corner, half / 6)
        new = new._replace(center=new.center + corner)
        shapes = new if shapes is None else shapes
        for column, values in zip(shapes, new, strict=True):
            column[rows] = values
        large = ~(new.radius < half / _AMPLE) & (new.snr > 0)
        # Where nearly all are large the stars may be too. Otherwise they are galaxies.
        budget = len(rows) if large.mean() > 0.8 else len(rows) // 20 + 30
        rows = rows[large][: min(budget, 12_000 // half)]
        if not len(rows):
            break
    assert shapes is not None
    return shapes


def _repeats(center: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Of catalogue rows that led to the same source, mark all but the nearest."""
    from scipy.spatial import KDTree

    first, second = KDTree(center).query_pairs(1.0, output_type="ndarray").T
    repeated = np.zeros(len(center), bool)
    repeated[np.where(moved[first] > moved[second], first, second)] = True
    return repeated


def _examine_tops(
    stamps: Stamps, shapes: Shapes, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``peak``, ``flat`` and ``brink``."""
    first, side = _HALF_WIDTHS[0] - 3, 7
    values = np.where(stamps.weight > 0, stamps.data - level, np.nan)
    top = values[:, first : first + side, first : first + side].reshape(len(values), -1)
    highest = np.nan_to_num(top, nan=-np.inf).argmax(axis=1)
    source, (row, column) = np.arange(len(top)), np.add(np.divmod(highest, side), first)
    peak = values[source, row, column]
    steps = np.array([[0], [0], [-1], [1]])
    beside = values[source, row + steps, column + steps[::-1]]
    brink = np.fmin(np.fmin.reduce(beside) / np.where(peak > 0, peak, np.nan), 1)
    # Up to four pixels are level when a star falls on their common corner.
    allowed = 4 + np.fmin(0.25 * shapes.radius**2, 20)
    return peak, np.sum(top > 0.98 * peak[:, None], axis=1) > allowed, brink

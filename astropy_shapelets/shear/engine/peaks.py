"""The second step: find every peak of ``f_00`` in a filtered tile."""

from math import pi, sqrt

import numpy as np
from scipy.spatial import KDTree

from ...imaging.pixels import nearest, smooth
from .projection import Deconvolved, Projection, Sheet, measure_at

#: Peaks are sought this far past a tile's edge, and matched with the next tile's.
OVERLAP = 0.5
# A peak can stand this much higher than the pixel from which it is found.
_PEAK_OVER_PIXEL = 1.1
# Newton's method takes three or four steps; a peak that needs more is all but flat.
_MAX_STEPS = 12
# It converges quadratically, so the error after so short a step is 1e-6.
_LAST_STEP = 2e-3
# Searches that end this close, ten times the last step, have found one peak.
_SAME_PEAK = 0.02


def find_peaks(source: Deconvolved) -> Projection:
    """Return the tile's peaks that stand above the S/N floor."""
    floor, tile, (least, varies) = source.snr_min, source.tile, source.noise_range
    x, y, height = _find_candidates(source.sheet, floor * least / _PEAK_OVER_PIXEL)
    keep = tile.depth(x, y) > -2 - OVERLAP
    if varies:
        keep &= height * _PEAK_OVER_PIXEL > 0.9 * floor * source.noise_at(x, y)[1]
    x, y = _refine(source.sheet, x[keep], y[keep])
    keep = (tile.depth(x, y) > -OVERLAP) & (source.image.depth(x, y) > 0)
    peaks = measure_at(source, x[keep], y[keep])
    return peaks.take(peaks.snr > floor)


def _find_candidates(
    sheet: Sheet, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rough ``x``, ``y`` and ``f_00`` of the peaks above ``threshold``.

    A candidate is a pixel from which Newton's method moves by less than a pixel.
    Comparing a pixel with its neighbours would miss shallow peaks on the flank of
    another source, and blends would then be biased.
    """
    band = sheet.band
    to_coefficient = 2 * sqrt(pi) * band.beta
    height = smooth(sheet.values, band.gamma)
    width, flat = height.shape[1], height.ravel()
    border = 2 * width + 2
    pixel = np.flatnonzero(flat[border:-border] > float(threshold / to_coefficient))

    def at(dx: int, dy: int) -> np.ndarray:
        return flat[border + dx + dy * width :].take(pixel)

    centre, right, left, up, down = at(0, 0), at(1, 0), at(-1, 0), at(0, 1), at(0, -1)
    xx, yy = 2 * centre - right - left, 2 * centre - up - down
    gx, gy = right - left, up - down
    # No pixel with a steeper slope can pass the full test below.
    (keep,) = np.nonzero((np.abs(gx) < 5 * xx + yy) & (np.abs(gy) < 5 * yy + xx))
    pixel, centre, xx, yy, gx, gy = (a[keep] for a in (pixel, centre, xx, yy, gx, gy))
    gx = (8 * gx - at(2, 0) + at(-2, 0)) / 12
    gy = (8 * gy - at(0, 2) + at(0, -2)) / 12
    xy = (at(1, -1) + at(-1, 1) - at(1, 1) - at(-1, -1)) / 4
    step = _newton_step(xx, xy, yy, gx, gy)
    length = np.abs(step).max(0)
    close = np.flatnonzero(length < 1)
    close = close[np.argsort(length[close])]
    y, x = np.divmod(pixel[close] + border, width) + step[::-1, close]
    first = np.unique(nearest(y) * width + nearest(x), return_index=True)[1]
    x0, y0 = sheet.origin
    return x[first] + x0, y[first] + y0, centre[close][first] * to_coefficient


def _newton_step(
    xx: np.ndarray, xy: np.ndarray, yy: np.ndarray, gx: np.ndarray, gy: np.ndarray
) -> np.ndarray:
    """Solve ``curvature @ step = slope``; NaN where there is no maximum."""
    determinant = xx * yy - xy * xy
    determinant[(determinant <= 0) | (xx <= 0)] = np.nan
    return np.array([yy * gx - xy * gy, xx * gy - xy * gx]) / determinant


def _refine(
    sheet: Sheet, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move candidates to where ``f_10 = f_01 = 0``, and return each peak once."""
    band, stretch = sheet.band, sheet.stretch
    to_pixels = sqrt(2) * band.beta * np.linalg.inv(stretch)
    position = np.array([x, y])
    limit = np.array(sheet.values.shape[::-1])[:, None] - 2 - band.stamp_half
    done = np.zeros(len(x), bool)
    active = np.arange(len(x))
    for _ in range(_MAX_STEPS):
        here = position[:, active] - sheet.origin[:, None]
        active = active[((here > band.stamp_half + 1) & (here < limit)).all(0)]
        if not len(active):
            break
        f00, f10, f01, f20, f11, f02 = sheet.project(
            position[0, active], position[1, active], 2
        ).T
        step = to_pixels @ _newton_step(
            f00 - sqrt(2) * f20, -f11, f00 - sqrt(2) * f02, f10, f01
        )
        length = np.hypot(*step)
        position[:, active] += step / np.maximum(length, 1)
        done[active] = length < _LAST_STEP
        active = active[length >= _LAST_STEP]
    x, y = position[:, done]
    repeated = KDTree(np.c_[x, y]).query_pairs(_SAME_PEAK, output_type="ndarray")[:, 1]
    return np.delete(x, repeated), np.delete(y, repeated)

"""Null tests: patterns in the shear that no lens would make.

Each takes off the mean shear first, since a cluster's field or a simulation has one.
Spin-2 quantities are complex numbers in pixel axes.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ..shear.engine.rows import Peaks
from .verdict import SIGNIFICANCE, Check

# In betas. Sources within a cell share light and noise, as `mean_shear` allows for.
_CELL = 16
# A lens correlates the shear over larger patches; the image has so many to a side.
_PATCHES = 5
# With fewer sources or cells, an error from their scatter is itself too uncertain.
_FEWEST_SOURCES, _FEWEST_CELLS = 50, 12
# A PSF whose ellipticity varies less than this has no pattern for the shear to follow.
_LEAST_VARIATION = 1e-3
# Faint galaxies are farther away, and cutting on S/N moves their response, so their
# shear may differ from that of bright ones by this share of it.
_DEPTH_ALLOWANCE = 0.4
# In betas. Nearer to a star a source is blended with it; spikes and halos reach beyond.
_AROUND_STARS = (6, 40)
# The stars that are bright enough to have them.
_BRIGHTEST_STARS = 30


class Galaxies(NamedTuple):
    """The peaks that carry weight, with ``left``: their ``e`` less the mean shear's."""

    position: np.ndarray
    snr: np.ndarray
    left: np.ndarray
    response: np.ndarray
    shear: complex
    beta: float
    side: int

    @classmethod
    def of(cls, peaks: Peaks, beta: float, shape: tuple[int, int]) -> Self | None:
        """Return the galaxies, or `None` if there are too few for any test."""
        peaks = peaks.take(peaks.weight > 0)
        response = np.trace(peaks.r, axis1=1, axis2=2) / 2
        if len(response) < _FEWEST_SOURCES or response.sum() <= 0:
            return None
        shear = peaks.e.sum(0) / response.sum()
        left = (peaks.e - peaks.r @ shear) @ [1, 1j]
        position = np.column_stack([peaks.x, peaks.y])
        return cls(
            position, peaks.snr, left, response, shear @ [1, 1j], beta, max(shape)
        )

    def cells(self, size: float) -> np.ndarray:
        """Return the column and the row of each galaxy's cell."""
        return (self.position.clip(0) // size).astype(int).T

    def follow(self, pattern: np.ndarray) -> tuple[float, float, float] | None:
        """Fit the shear as a multiple of a pattern.

        Return the multiple, its error and the pattern's mean square, or `None` if the
        pattern is too nearly constant.
        """
        weight = self.response.clip(0)
        pattern = pattern - np.average(pattern, weights=weight)
        power = np.abs(pattern) ** 2
        if not self.response @ power > 0:
            return None
        overlap = (self.left * pattern.conj()).real
        slope = overlap.sum() / (self.response @ power)
        rest = overlap - slope * self.response * power
        variances = []
        for size in (_CELL * self.beta, self.side / _PATCHES):
            column, row = self.cells(size)
            variances.append(
                np.square(np.bincount(column * (row.max() + 1) + row, rest)).sum()
            )
        if (weight @ power) ** 2 < _FEWEST_CELLS * np.sum((weight * power) ** 2):
            return None
        error = np.sqrt(max(variances)) / (self.response @ power)
        return slope, error, np.average(power, weights=weight)


def check_leakage(galaxies: Galaxies, psf_shear: np.ndarray) -> Check:
    """Test the slope of the shear against the PSF's ellipticity at each galaxy."""
    found = galaxies.follow(psf_shear)
    if found is None or found[2] < _LEAST_VARIATION**2:
        return Check.untested("shear_vs_psf", "the PSF's ellipticity does not vary")
    return Check.of("shear_vs_psf", found[0], SIGNIFICANCE * found[1])


def check_pixel_axes(galaxies: Galaxies) -> Check:
    """Test g1 of the fainter half less that of the brighter.

    Stripes, trailed charge and anisotropic noise all act most on faint sources.
    """
    found = galaxies.follow((galaxies.snr < np.median(galaxies.snr)) + 0j)
    if found is None:
        return Check.untested("shear_vs_pixel_axes", "too few galaxies")
    limit = SIGNIFICANCE * found[1] + _DEPTH_ALLOWANCE * abs(galaxies.shear)
    return Check.of("shear_vs_pixel_axes", found[0], limit)


def check_strips(galaxies: Galaxies, origin: tuple[int, int]) -> Check:
    """Test g1 in each narrow strip of rows or columns, less that beside it."""
    size = round(_CELL * galaxies.beta)
    cells = galaxies.cells(size)
    sums, response = np.zeros((2, *(cells.max(1) + 1)))
    np.add.at(sums, tuple(cells), galaxies.left.real)
    np.add.at(response, tuple(cells), galaxies.response)
    strips = []
    for axis, name, start in zip((1, 0), "xy", np.add(origin, size), strict=True):
        total, square = response.sum(axis), np.square(sums).sum(axis)
        # A strip's own scatter is too noisy to trust where it is low.
        square = np.maximum(square, total.clip(0) * square.sum() / total.sum())
        usable = (np.count_nonzero(sums, axis) >= _FEWEST_CELLS / 2) & (total > 0)
        shear, variance = (
            v / np.where(usable, total, np.nan) ** n
            for n, v in ((1, sums.sum(axis)), (2, square))
        )
        excess = shear[1:-1] - (shear[:-2] + shear[2:]) / 2
        error = np.sqrt(variance[1:-1] + (variance[:-2] + variance[2:]) / 4)
        edges = start + size * np.arange(len(excess) + 1)
        strips += [
            (excess[i], error[i], f"{name} {edges[i]} to {edges[i + 1]}")
            for i in np.flatnonzero(np.isfinite(excess))
        ]
    if not strips:
        return Check.untested("shear_in_strips", "too few galaxies")
    value, error, where = max(strips, key=lambda strip: abs(strip[0]) / strip[1])
    # The worst of many strips must stand out as seldom as one test does.
    needed = -ndtri(ndtr(-SIGNIFICANCE) / len(strips))
    return Check.of("shear_in_strips", value, needed * error, where)


def check_around_stars(galaxies: Galaxies, stars: np.ndarray) -> Check:
    """Test the tangential shear about ``stars[star, (x, y)]``, brightest first."""
    found, stars = None, stars[:_BRIGHTEST_STARS]
    inner, outer = galaxies.beta * np.array(_AROUND_STARS)
    if len(stars):
        distance, nearest = KDTree(stars).query(galaxies.position)
        outward = np.angle((galaxies.position - stars[nearest]) @ [1, 1j])
        found = galaxies.follow(
            -np.exp(2j * outward) * (distance > inner) * (distance < outer)
        )
    if found is None:
        return Check.untested("shear_around_stars", "too few galaxies near stars")
    where = f"{inner:.0f} to {outer:.0f} pixels from {len(stars)} stars"
    return Check.of("shear_around_stars", found[0], SIGNIFICANCE * found[1], where)

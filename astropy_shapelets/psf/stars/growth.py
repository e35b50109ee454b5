"""Grow a trial stellar locus across the field from one source."""

from typing import NamedTuple

import numpy as np

from ...core.indexing import n_coefficients
from ..polynomial import bounds_around, monomials
from .stamps import Shapes

#: The fewest stars in a locus: any two sources could be alike by chance.
MIN_STARS = 3
#: The smallest galaxies of a field spread over about this much (log radius, g1, g2).
GALAXY_VOLUME = 0.4 * 0.2 * 0.2
# The prior on each term of the polynomial: seeing and optics change by about this.
_CHANGE_ACROSS_FIELD = 0.1
# The scatter of stars beyond their noise: at the start, and the range at the end.
_FIRST_SCATTER, _LEAST_SCATTER, _MOST_SCATTER = 0.03, 0.005, 0.02
# A few stars with a PSF that changes a lot are found only by starting this much looser.
_SLACK = 0.1
# The noise in each of log radius, g1 and g2, times the S/N.
_SHAPE_NOISE = 1.2
# The error that filling a star's bad pixels leaves, over the share that is filled.
_FILLING_ERROR = 0.1
# Pixel phase scatters the moments by the first of these at the second, a radius in
# pixels, and by the fourth power of any finer sampling less.
_ALIASING, _ALIASED_RADIUS = 0.03, 0.7
# In standard deviations; this holds 99% of the stars, in three dimensions.
_REACH = 3.3
# The well-measured stars needed for degrees 1, 2 and 3: two or more for each term.
_STARS_FOR_DEGREE = (6, 12, 35)
# The scatter falls by this factor a step, slowly enough for the polynomial to follow.
# A locus that has not settled after so many steps is judged as it stands.
_TIGHTENING, _MOST_STEPS = 0.75, 30
# The scatter allowed with two stars for each term; with six it is `_MOST_SCATTER`.
_TIGHT_SCATTER = 0.008
# Fainter sources lie close to any locus, so they add nothing to its score.
_TELLING_SNR = 50.0


class Start(NamedTuple):
    """The source to grow from, the least S/N that steers, and how freely to grow."""

    seed: int
    snr_min: float
    loose: bool = False
    varying: bool = True


class Trial(NamedTuple):
    """A locus, and each source's residuals from it in units of its ``sigma``.

    ``coefficients`` is indexed ``[term, (log radius, g1, g2)]``. ``score`` is the log
    of how much better the locus explains the sources than galaxies would.
    """

    coefficients: np.ndarray
    sigma: np.ndarray
    pulls: np.ndarray
    score: float

    @property
    def distance(self) -> np.ndarray:
        """Each source's distance from the locus, in standard deviations."""
        return np.linalg.norm(self.pulls, axis=1)


def measure_points(shapes: Shapes, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some sources' ``(log radius, g1, g2)``, and the variance of each part."""
    points = np.column_stack([np.log(shapes.radius[chosen]), shapes.g[chosen]])
    noise = _SHAPE_NOISE / shapes.snr[chosen]
    return points, noise**2 + (_FILLING_ERROR * shapes.missing[chosen]) ** 2


class ShapeSpace:
    """Some sources as points ``(log radius, g1, g2)`` with errors and positions."""

    def __init__(self, shapes: Shapes, chosen: np.ndarray) -> None:
        self.snr = shapes.snr[chosen]
        self.points, self.variance = measure_points(shapes, chosen)
        self._bounds = bounds_around(*shapes.center[chosen].T)
        self.terms = self.terms_at(shapes.center[chosen])

    def terms_at(self, position: np.ndarray) -> np.ndarray:
        """Return the polynomial's terms at ``position[source, (x, y)]``."""
        return monomials(position[:, 0], position[:, 1], 3, self._bounds)

    def grow(self, start: Start) -> Trial | None:
        """Fit the sources near the locus, and tighten it, until it stops changing."""
        rows = self.snr >= start.snr_min
        points, terms, noise = self.points[rows], self.terms[rows], self.variance[rows]
        coefficients = np.zeros((terms.shape[1], 3))
        coefficients[0] = self.points[start.seed]
        # The aliasing stops growing once a star fits inside one pixel.
        aliasing = (
            _ALIASING * min(_ALIASED_RADIUS / np.exp(coefficients[0, 0]), 1.2) ** 4
        )
        scatter = _FIRST_SCATTER + aliasing + _SLACK * start.loose
        inside, most = np.zeros(len(points), bool), 0
        for _ in range(_MOST_STEPS):
            variance = noise + scatter**2
            squared = np.square(points - terms @ coefficients).sum(axis=1) / variance
            before, inside = inside, squared < _REACH**2
            if inside.sum() < MIN_STARS:
                return None
            precise = np.sum(1 / (1 + noise[inside] / _FIRST_SCATTER**2))
            degree = start.varying * int(np.searchsorted(_STARS_FOR_DEGREE, precise))
            count = n_coefficients(degree)
            design, values = terms[inside, :count], points[inside]
            # The weights of a Cauchy fit, so that the outskirts pull little.
            weights = 1 / (variance * (1 + squared / 3))[inside]
            coefficients[count:] = 0
            coefficients[:count] = _fit(design, values, weights)
            if inside.sum() > most:
                most = inside.sum()
                continue
            wanted = _scatter(
                values - design @ coefficients[:count], noise[inside], count
            )
            wanted = np.clip(
                wanted, _LEAST_SCATTER + aliasing / 2, _FIRST_SCATTER + aliasing
            )
            if scatter < 1.05 * wanted and (inside == before).all():
                break
            scatter = max(wanted, _TIGHTENING * scatter)
        # A polynomial through few sources can bend to galaxies, so it must fit closely.
        allowed = np.interp(precise / count, [2, 6], [_TIGHT_SCATTER, _MOST_SCATTER])
        scatter = min(scatter, aliasing + (allowed if degree else _MOST_SCATTER))
        rows[rows] = inside
        return self._judge(coefficients, scatter, count, rows)

    def _judge(
        self, coefficients: np.ndarray, scatter: float, count: int, fitted: np.ndarray
    ) -> Trial:
        sigma = np.sqrt(self.variance + scatter**2)
        pulls = (self.points - self.terms @ coefficients) / sigma[:, None]
        # The polynomial has followed part of its members' own scatter.
        pulls[fitted] /= np.sqrt(1 - min(count / fitted.sum(), 0.5))
        density = (
            np.exp(-np.square(pulls).sum(axis=1) / 2) / (2 * np.pi * sigma**2) ** 1.5
        )
        gain = np.log1p(GALAXY_VOLUME * density)[self.snr > _TELLING_SNR].sum()
        # Each term costs the log of its prior over its error, in three dimensions.
        freedom = np.log1p(_CHANGE_ACROSS_FIELD**2 * np.sum(sigma[fitted] ** -2))
        return Trial(coefficients, sigma, pulls, float(gain - 1.5 * count * freedom))


def _fit(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * weights
    prior = np.diag((np.arange(len(weighted)) > 0) / _CHANGE_ACROSS_FIELD**2)
    return np.linalg.solve(weighted @ design + prior, weighted @ values)


def _scatter(residuals: np.ndarray, noise: np.ndarray, n_terms: int) -> float:
    """Return the scatter beyond the noise, from the better-measured members."""
    rows = np.argsort(noise)[: max(len(noise) // 2, 8)]
    # The median of chi-squared with three degrees of freedom is 2.37.
    variance = (
        np.square(residuals[rows]).sum(axis=1) / 2.37 / (1 - n_terms / len(noise))
    )
    # A handful of sources cannot show that the scatter is very small.
    least = (_FIRST_SCATTER / len(noise)) ** 2
    return float(np.sqrt(max(np.median(variance - noise[rows]), least)))

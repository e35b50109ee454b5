"""Fit one PSF across the field to stamps of stars.

The pixels of all the stars are fitted at once, with each star's flux, centre and
background free. Dividing each stamp by a noisy flux would bias the mean instead.
"""

import warnings
from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from ..core.indexing import checked_order, n_coefficients, order_of
from ..errors import InputError, ShapeletsWarning
from .equations import DrawnStars, Equations
from .field import PSFField
from .modes import choose_modes
from .outliers import CORE, find_intruders, measure_scatter
from .polynomial import MAX_DEGREE, Bounds, monomials, orthonormal_terms
from .shrinkage import Solver
from .stamps import Shapes, Stamps, border_level, masked_median, measure_shapes

#: Below this FWHM, in pixels, stars count as undersampled.
MIN_FWHM = 2.0
_AUTOMATIC_DEGREE = 4
_STARS_PER_TERM = 2.5
# No star counts for more than one with this S/N, unless a fifth of them would.
_ENOUGH_SNR = 1000.0
_BEST_SNR = 1e5


class _Pass(NamedTuple):
    """One Gauss-Newton step: how to mask, how often to tune the prior, what to fit."""

    tolerance: float | None
    tuning: int
    varying: bool = True
    choose_degree: bool = False
    new_matrix: bool = False


_PASSES = (
    _Pass(0.03, 2, varying=False, new_matrix=True),
    _Pass(0.003, 2, new_matrix=True),
    _Pass(0.001, 1),
    _Pass(None, 1, choose_degree=True),
)
_EXTRA_PASSES = 4
# The fit has settled when a step changes it by this chi-squared, or by this share.
_SETTLED_CHI2, _SETTLED_CHANGE = 30.0, 1e-4


class StarFit(NamedTuple):
    """The PSF, and for each star its centre in the stamp, its flux and its fate.

    ``measured`` and ``modelled`` are the same moments of the star and of its model.
    """

    field: PSFField
    center: np.ndarray
    flux: np.ndarray
    reason: np.ndarray
    measured: Shapes
    modelled: Shapes


def fit_stars(
    stamps: Stamps,
    shapes: Shapes,
    position: np.ndarray,
    bounds: Bounds,
    *,
    degree: int | None,
    reserved: np.ndarray,
    sky: bool,
) -> StarFit:
    """Fit the PSF to stars at ``position[star, (x, y)]`` in the field.

    Parameters
    ----------
    stamps : Stamps
        The weights need to be right only relative to one another.
    shapes : Shapes
        First guesses of each star's centre, flux and radius.
    position : `~numpy.ndarray`
        Where each star is in the field.
    bounds : tuple
        The field.
    degree : int or None
        Of the polynomial; `None` chooses it.
    reserved : `~numpy.ndarray`
        Which stars to measure without letting them affect the PSF.
    sky : bool
        Whether each stamp has a free background.
    """
    highest = _highest_degree(degree, position[~reserved], bounds)
    fitter = _Fitter(stamps, shapes, position, bounds, highest, reserved, sky)
    for step in _PASSES:
        fitter.improve(step if degree is None else step._replace(choose_degree=False))
    for _ in range(_EXTRA_PASSES):
        if fitter.settled:
            break
        fitter.improve(_Pass(0.001, 1, new_matrix=True))
    result = fitter.result()
    if (fwhm := gaussian_sigma_to_fwhm * fitter.radius) < MIN_FWHM:
        warnings.warn(
            f"the stars are undersampled: their FWHM is {fwhm:.2f} pixels, "
            f"below {MIN_FWHM:g}, so shapes and shears may be biased; combine dithered "
            "exposures on finer pixels",
            ShapeletsWarning,
            stacklevel=4,
        )
    return result


def _highest_degree(degree: int | None, position: np.ndarray, bounds: Bounds) -> int:
    count = len(position)
    if degree is None:
        allowed = range(1, _AUTOMATIC_DEGREE + 1)
        return sum(count >= _STARS_PER_TERM * n_coefficients(d) for d in allowed)
    degree = checked_order(degree, MAX_DEGREE, "degree")
    if count < n_coefficients(degree):
        raise InputError(
            f"too few stars: degree={degree} needs {n_coefficients(degree)} and there "
            f"are {count}; lower the degree, or leave it to be chosen"
        )
    return degree


class _Fitter:
    """The state of a fit, in units that make the median flux and weight 1."""

    def __init__(
        self,
        stamps: Stamps,
        shapes: Shapes,
        position: np.ndarray,
        bounds: Bounds,
        degree: int,
        reserved: np.ndarray,
        sky: bool,
    ) -> None:
        self.unit = float(np.median(shapes.flux))
        weight = stamps.weight / np.median(stamps.weight.max(axis=(1, 2)))
        self.stamps = Stamps(stamps.data / self.unit, weight)
        self.weight = weight
        self.bounds, self.reserved, self.sky = bounds, reserved, sky
        self.radius = float(np.median(shapes.radius[~reserved]))
        self.modes = choose_modes(self.radius, min(weight.shape[1:]))
        self.constant, self.varying = Solver(self.modes, 0), Solver(self.modes, degree)
        self.terms = monomials(*position.T, degree, bounds) @ orthonormal_terms(degree)
        self.departure = np.zeros((1, self.modes.scales.size))
        self.flux, self.center = shapes.flux / self.unit, shapes.center.copy()
        self.background = sky * border_level(self.stamps)
        self.noise, self.settled = np.zeros(len(position)), False
        self.matrix: np.ndarray | None = None
        self.blended, self.outlier = np.zeros((2, len(position)), bool)

    def improve(self, step: _Pass) -> None:
        """Mask, weigh and clip the stars, and solve the linearised fit."""
        drawn, model, residuals = self._draw()
        if step.tolerance is not None:
            self._mask_intruders(residuals, model, step.tolerance)
        residuals = Stamps(residuals, self.weight)
        matrix = None if step.new_matrix else self.matrix
        equations = drawn.equations(residuals, self.flux, self.noise, self.sky, matrix)
        self.matrix = equations.matrix
        floor = self._least_noise(residuals, equations.snr)
        before = self._local(self.departure)
        target = equations.vector + _apply(equations.matrix, before)
        if not self.noise.any():
            self.noise = floor + (equations.snr / 100) ** 2
        weights = self._weigh(equations.snr)
        solver = self.varying if step.varying else self.constant
        self.departure = solver.solve(
            equations.matrix,
            target,
            weights,
            self.terms,
            steps=step.tuning,
            choose_degree=step.choose_degree,
        )
        self.terms = self.terms[:, : len(self.departure) if step.varying else None]
        after = self._local(self.departure)
        self._move_stars(equations, after - before)
        moved = np.einsum(
            "s,sk,sk", weights, after - before, _apply(self.matrix, after - before)
        )
        worth = weights * equations.snr**2
        self.settled = bool(
            moved < max(_SETTLED_CHI2, _SETTLED_CHANGE**2 * worth.sum())
        )
        if step.tolerance is not None:
            misfit = target - _apply(equations.matrix, after)
            kept = self._kept_variance(worth, equations.snr**2 / self.noise)
            scatter = measure_scatter(equations, misfit, kept, weights > 0, floor)
            # A constant PSF leaves the changes across the field in the scatter.
            self.noise = scatter.noise if step.varying else self.noise
            outlier = scatter.excess > (1 if step.varying else 3)
            self.outlier = _at_most_half(outlier, self.reserved | self.blended)

    def result(self) -> StarFit:
        """Return the PSF, and compare it with each star."""
        _, model, residuals = self._draw()
        good = self.weight > 0
        measured, modelled = (
            measure_shapes(
                Stamps(image, 1.0 * (image == image)), self.center, self.radius
            )
            for image in (model + residuals * good, model)
        )
        rows = self.departure.copy()
        rows[0] += self.modes.start
        coefficients = orthonormal_terms(order_of(len(rows))) @ rows
        field = PSFField(self.modes.scales, coefficients, self.bounds)
        reason = np.select([self.blended, self.outlier], ["blended", "outlier"], "")
        totals = self._local(rows) @ self.modes.scales.flux_weights
        flux = self.flux * totals * self.unit
        return StarFit(field, self.center, flux, reason, measured, modelled)

    def _local(self, rows: np.ndarray) -> np.ndarray:
        return self.terms[:, : len(rows)] @ rows

    def _draw(self) -> tuple[DrawnStars, np.ndarray, np.ndarray]:
        vectors = self.modes.start + self._local(self.departure)
        drawn = DrawnStars(self.modes.scales, vectors, self.stamps.offsets(self.center))
        model = drawn.images * self.flux[:, None, None]
        return drawn, model, self.stamps.data - model - self.background[:, None, None]

    def _mask_intruders(
        self, residuals: np.ndarray, model: np.ndarray, tolerance: float
    ) -> None:
        dx, dy = offsets = self.stamps.offsets(self.center)
        whole = Stamps(residuals, self.stamps.weight)
        mask = find_intruders(whole, model, offsets, self.radius, tolerance)
        self.weight = self.stamps.weight * ~mask
        near = dx[:, None] ** 2 + dy[..., None] ** 2 < (1.3 * CORE * self.radius) ** 2
        covered = np.sum(mask & near, axis=(1, 2)) / near.sum(axis=(1, 2))
        self.blended = _at_most_half(covered > 0.1, self.reserved)

    def _least_noise(self, residuals: Stamps, snr: np.ndarray) -> float:
        """Return the variance of single pixels, in the cleanest stamps."""
        squares = (residuals.data**2 * residuals.weight).reshape(len(snr), -1)
        typical = masked_median(squares, squares > 0) / 0.455
        return float(max(np.quantile(typical, 0.25), (snr.max() / _BEST_SNR) ** 2))

    def _weigh(self, snr: np.ndarray) -> np.ndarray:
        used = ~(self.reserved | self.blended | self.outlier)
        worth = snr**2 / self.noise
        cap = max(_ENOUGH_SNR**2, np.quantile(worth[used], 0.8, method="lower"))
        return used / self.noise / np.maximum(worth / cap, 1)

    def _kept_variance(self, worth: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the variance of each star's residual over that of its noise.

        The polynomial follows the stars in the fit, and adds its errors to the others'.
        """
        terms = self.terms[:, : len(self.departure)]
        covariance = np.linalg.pinv((terms.T * worth) @ terms, 1e-8, hermitian=True)
        variance = np.einsum("si,ij,sj->s", terms, covariance, terms)
        return np.where(worth > 0, 1 - worth * variance, 1 + own * variance).clip(
            0.1, 4
        )

    def _move_stars(self, equations: Equations, change: np.ndarray) -> None:
        step = equations.own_step - _apply(equations.own_response, change)
        self.flux = (self.flux + step[:, 0]).clip(self.flux / 2, self.flux * 2)
        reach = self.radius / 2
        self.center += (step[:, 1:3] / self.flux[:, None]).clip(-reach, reach)
        if self.sky:
            self.background += step[:, 3]


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _at_most_half(rejected: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Reject none if most would go: then the fault is the model's, not the stars'."""
    return rejected & (rejected[~absent].mean() <= 0.5)

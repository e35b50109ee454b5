"""The linear algebra of a fit: pixels to a small system, and that to coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from ...core.indexing import indices, n_coefficients
from ...errors import InputError, warn
from ...models.kernel.multiscale import effective_sigma
from .design import Basis, Sampling

#: Condition numbers above which a fit draws a warning, and is refused.
DOUBTFUL, SINGULAR = 1e5, 1e12
# Orders above the model's at which the PSF matrix is inverted, which keeps the error
# of truncation out of the model's own, and the most that this may raise the noise by.
_INVERSION_MARGIN = 8
_NOISE_GROWTH = 3.0


class Observation(NamedTuple):
    """The good pixels of one exposure; ``weights`` are 1/sigma."""

    sampling: Sampling
    values: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Observation":
        """Keep some of the pixels."""
        return Observation(
            self.sampling.take(rows), self.values[rows], self.weights[rows]
        )

    def residuals(self, basis: Basis, vector: np.ndarray) -> np.ndarray:
        """Return data minus convolved model, in units of sigma."""
        return (self.values - self.sampling.predict(basis, vector)) * self.weights


class System(NamedTuple):
    """Chi-squared as ``|matrix @ f - target|**2 + floor``; the matrix is triangular."""

    matrix: np.ndarray
    target: np.ndarray
    floor: float


class Fit(NamedTuple):
    """A fitted expansion, with chi-squared over the pixels that were used.

    The rows of ``scatter`` are independent 1-sigma changes of the coefficients.
    """

    basis: Basis
    vector: np.ndarray
    scatter: np.ndarray
    chi2: float
    dof: float

    @property
    def covariance(self) -> np.ndarray:
        """The paper's W: that of all the coefficients, for this basis."""
        return self.scatter.T @ self.scatter

    @property
    def reduced_chi2(self) -> float:
        """Chi-squared per degree of freedom; NaN if there is none."""
        return self.chi2 / self.dof if self.dof > 0 else np.nan

    def statistics(self) -> dict[str, float]:
        """Return the goodness of fit as plain numbers."""
        names = "chi2", "dof", "reduced_chi2"
        return {name: float(getattr(self, name)) for name in names}


def pixel_system(observations: Sequence[Observation], basis: Basis) -> System:
    """Return the chi-squared of the pixels.

    This is the paper's ``(h - P f)' V^-1 (h - P f)`` with no limit on the order of
    ``h``, and with ``V`` exact for any weights and masks.
    """
    return _split(
        _factorise(observations, basis, lambda s, rows: [s.design(basis, rows)])
    )


def inverse_system(
    observations: Sequence[Observation], basis: Basis, order: int | None = None
) -> tuple[System, int]:
    """Return the system that ``f = P^-1 h`` solves, and the order of ``P``.

    ``h`` and the columns of ``P`` come from the same least-squares decomposition, so
    masks and edges affect both alike. The top orders of a truncated inverse are wrong;
    so by default ``P`` goes up to 8 orders above the basis, as far as it can without
    tripling the errors, and the extra orders are then dropped.
    """
    top = basis.n_max + _INVERSION_MARGIN if order is None else order
    wide = basis._replace(n_max=top)
    observed = wide._replace(beta=hypot(basis.beta, psf_sigma(observations)))

    def columns(sampling: Sampling, rows: np.ndarray) -> list[np.ndarray]:
        bare = replace(sampling, psf=())
        return [bare.design(observed, rows), sampling.design(wide, rows)]

    factor = _factorise(observations, wide, columns, 2)
    if order is not None:
        return _inverted_at(factor, order, basis.n_max), order
    lowest = _inverted_at(factor, basis.n_max, basis.n_max)
    limit = _NOISE_GROWTH * _noise(lowest)
    for order in range(top, basis.n_max, -1):
        system, size = _inverted_at(factor, order, basis.n_max), n_coefficients(order)
        if _noise(system) < limit and condition_number(factor[:size, :size]) < DOUBTFUL:
            return system, order
    return lowest, basis.n_max


def _inverted_at(factor: np.ndarray, order: int, n_max: int) -> System:
    """Cut the factor of ``[observed basis, convolved basis, data]`` down to size."""
    start, size, kept = len(factor) // 2, n_coefficients(order), n_coefficients(n_max)
    extra_first = np.r_[start + kept : start + size, start : start + kept, -1]
    square = _triangular(factor[:size, extra_first].T)
    return _split(square[size - kept :, size - kept :])


def _noise(system: System) -> float:
    """Return the errors of the coefficients, summed in quadrature."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.linalg.norm(1 / np.linalg.svd(system.matrix, compute_uv=False)))


def psf_sigma(observations: Sequence[Observation]) -> float:
    """Return the PSF's typical Gaussian width in the model's coordinates."""
    samplings = [observation.sampling for observation in observations]
    areas = [
        1 if s.jacobian is None else abs(np.linalg.det(s.jacobian)) for s in samplings
    ]
    widths = [effective_sigma(s.psf) for s in samplings]
    return float(np.mean(widths / np.sqrt(areas)))


def _factorise(
    observations: Sequence[Observation],
    basis: Basis,
    columns: Callable[[Sampling, np.ndarray], list[np.ndarray]],
    n_blocks: int = 1,
) -> np.ndarray:
    """Return R of the QR factorisation of the weighted ``[*columns, data]``."""
    size = n_blocks * n_coefficients(basis.n_max) + 1
    factor, beyond = None, 0.0
    for sampling, values, weights in observations:
        unreached = values * weights
        for rows in sampling.chunks(basis):
            block = np.concatenate([*columns(sampling, rows), values[None, rows]])
            block *= weights[rows]
            factor = _triangular(block if factor is None else np.c_[factor.T, block])
            unreached[rows] = 0
        beyond = hypot(beyond, float(np.linalg.norm(unreached)))
    if factor is None:
        factor = np.zeros((size, size))
    factor[-1, -1] = hypot(factor[-1, -1], beyond)
    return factor


def _triangular(columns: np.ndarray) -> np.ndarray:
    """Return the square R of a matrix that is given as its transpose."""
    from scipy.linalg.lapack import dgeqrt

    size, rank = len(columns), min(columns.shape)
    packed = dgeqrt(min(rank, 32), columns.T, overwrite_a=True)[0]
    factor = np.zeros((size, size))
    factor[:rank] = np.triu(packed[:rank])
    return factor


def _split(factor: np.ndarray) -> System:
    return System(factor[:-1, :-1], factor[:-1, -1], float(factor[-1, -1] ** 2))


def condition_number(matrix: np.ndarray) -> float:
    """Return the ratio of the largest singular value to the smallest."""
    return float(np.linalg.cond(matrix)) if matrix.size else 1.0


def check_condition(
    condition: float,
    observations: Sequence[Observation],
    basis: Basis,
    limit: float = SINGULAR,
) -> None:
    """Warn of, or refuse, a fit whose coefficients the pixels do not determine."""
    if condition < DOUBTFUL:
        return
    name, cure = "design matrix", _cure(observations, basis)
    if any(observation.sampling.psf for observation in observations):
        name = "PSF matrix"
    message = (
        f"the {name} is ill-conditioned (condition number {condition:.1e}) for "
        f"n_max={basis.n_max} and beta={basis.beta:.3g}: {cure}"
    )
    if not condition < limit:
        raise InputError(message)
    warn(message)


def _cure(observations: Sequence[Observation], basis: Basis) -> str:
    if not any(o.sampling.chunks(basis) for o in observations):
        return (
            f"there are no good pixels near its centre ({basis.x:g}, {basis.y:g}); "
            "move the centre onto the source"
        )
    sigma = psf_sigma(observations)
    if sigma and (hypot(basis.beta, sigma) / basis.beta) ** basis.n_max > 100:
        return (
            f"the PSF (sigma {sigma:.3g}) is too broad for the finest basis functions; "
            f"lower n_max, raise beta to {max(1.5 * sigma, 1.5 * basis.beta):.3g} or "
            "more, or give ConvolutionFitter some regularization"
        )
    edge = sqrt(2 * basis.n_max + 1)
    return (
        "lower n_max, or change beta so that the basis is neither finer than the "
        f"pixels (its finest wavelength is {2 * np.pi * basis.beta / edge:.3g}) nor "
        f"wider than the good data (its radius is {basis.beta * edge:.3g})"
    )


def penalty_rows(system: System, n_max: int, strength: float) -> np.ndarray:
    """Return rows that add ``strength * (n1 + n2) * f**2`` to the chi-squared.

    The unit is the weight that the data give to the lowest coefficient.
    """
    orders = np.add(*indices(n_max))
    return np.diag(np.sqrt(strength * orders) * np.linalg.norm(system.matrix[:, 0]))


def response(matrix: np.ndarray, penalty: np.ndarray | None = None) -> np.ndarray:
    """Return the matrix that takes a system's target to its best parameters.

    With its own transpose it multiplies to their covariance.
    """
    stacked = matrix if penalty is None else np.concatenate([matrix, penalty])
    return np.linalg.pinv(stacked, rtol=0)[:, : len(matrix)]


def scatter_of(covariance: np.ndarray) -> np.ndarray:
    """Return rows of independent 1-sigma changes that add up to a covariance."""
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes[sizes == 0] = 1
    variances, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    return (axes * np.sqrt(variances.clip(0))).T * sizes

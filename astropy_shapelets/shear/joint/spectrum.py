"""The noise terms of the coefficients, as linear functions of the noise's spectrum.

In a sum of exposures every peak has a spectrum of its own. It is kept on one small
grid of wavevectors, and a matrix product turns it into all that the engine needs.
"""

from functools import cached_property, lru_cache

import numpy as np

from ...core.indexing import n_coefficients
from ...core.operators import shear_matrices
from ..engine.band import Band, fourier_basis
from ..engine.deconvolution import conversion_matrix
from ..engine.response import Response, quarter_turns, readout_rows

# In units of 1 / beta. This step sums the basis's products exactly, as their transforms
# die out within 12 betas; the grid ends this far past the highest order's turning
# point.
_STEP, _BEYOND = 0.5, 2.9
# How much the modes f_00 and f_20, f_22, f_42 and f_62 matter to the shear's variance.
_IMPORTANCE = (1.0, 0.3, 0.5, 0.5, 0.15, 0.15, 0.05, 0.05)


class Spectrum:
    """A half-plane of wavevectors ``k[axis, point]``, and what the noise at each does.

    ``terms``, ``variances`` and ``importance`` have a row for each point.
    """

    def __init__(self, band: Band, aperture: float | None) -> None:
        self.band, self._aperture, self.response = band, aperture, Response(band)
        self.conversion = conversion_matrix(band, np.eye(2))
        reach = (band.turning_point + _BEYOND) / _STEP
        i, j = np.mgrid[: int(reach) + 1, -int(reach) : int(reach) + 1]
        kept = (np.hypot(i, j) <= reach) & ((i > 0) | (j >= 0))
        step = _STEP / band.beta
        self.k = step * np.array([i[kept], j[kept]])
        self.k2 = np.square(self.k).sum(0)
        self.measure = np.where(self.k2 > 0, 2, 1) * (step / (2 * np.pi)) ** 2
        rows = self.response.rows
        self._rows = self._kernels(rows, band.order + 1, band.beta)
        left = self._kernels(self.response.left, band.order + 1, band.beta)
        self.terms = self._terms(left, self._rows).astype(np.float32)
        variables = self._rows[0, : len(self.response.variable_rows)]
        self.variances = (np.abs(variables) ** 2 * self.measure).T
        spin_two = min(len(_IMPORTANCE), 2 + band.n_max)
        self.importance = self.variances[:, :spin_two] @ _IMPORTANCE[:spin_two]

    def falloff(self, width: float) -> np.ndarray:
        """Return the factor that blurs the first layer into one of this width."""
        return np.exp((self.band.beta**2 - width**2) * self.k2 / 2)

    @cached_property
    def flux_readout(self) -> np.ndarray:
        """The `readout_rows` of an aperture's ``f_00``, on coefficients to order 2."""
        assert self._aperture is not None
        rows = readout_rows(np.eye(n_coefficients(3))[:1], 3, self._aperture)
        return rows[:, 0]

    @cached_property
    def flux_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance of an aperture's ``f_00``; its and its slopes' noise terms."""
        assert self._aperture is not None
        left = self._kernels(self.flux_readout[[0, 3, 4]], 3, self._aperture)
        return np.abs(left[0, 0]) ** 2 * self.measure, self._terms(left, self._rows)

    def _kernels(self, rows: np.ndarray, order: int, beta: float) -> np.ndarray:
        """Return some rows' transforms: turned by each right angle, then sheared."""
        shear = [matrix.toarray() for matrix in shear_matrices(order)]
        changes = np.array([*quarter_turns(order), *shear])
        return rows @ changes @ fourier_basis(self.k, order, beta)

    def _terms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return `Response.noise_terms` between two sets of kernels, for each point."""

        def product(a: int, b: int) -> np.ndarray:
            return (left[a][:, None] * right[b].conj()).real

        shears = [product(0, n) + product(n, 0) for n in (4, 5)]
        anisotropy = product(0, 0) - sum(product(n, n) for n in range(4)) / 4
        return np.moveaxis(np.array([*shears, anisotropy]) * self.measure, -1, 0)


@lru_cache(2)
def spectrum_for(band: Band, aperture: float | None) -> Spectrum:
    """Return the `Spectrum` that all the tiles of a measurement share."""
    return Spectrum(band, aperture)

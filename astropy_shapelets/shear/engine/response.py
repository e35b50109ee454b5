"""How the coefficients at a peak respond to shear and to noise, as the peak moves.

Three operators come out, in this order: the responses to g1 and to g2, each with its
noise bias removed, and the correction that makes the noise isotropic.
"""

import numpy as np

from ...core.indexing import n_coefficients
from ...core.operators import gradient_matrices, shear_matrices
from ...core.polar import polar_indices, polar_matrix
from ...core.transforms import rotate
from .band import Band
from .jet import Jet


def quarter_turns(n_max: int) -> np.ndarray:
    """Return the matrices of the rotations by 0, 90, 180 and 270 degrees."""
    identity = np.eye(n_coefficients(n_max))
    return np.rint([rotate(identity, turn * np.pi / 2).T for turn in range(4)])


class Response:
    """The linear algebra shared by all peaks.

    The variables are the polar coefficients ``(0, 0)`` and ``(2, 0)``, then the real
    and imaginary parts of ``(2, 2), (4, 2) ... (n_max, 2)`` and, if ``n_max > 2``,
    of ``(3, 1)``. `rows` extracts those and then ``f_10`` and ``f_01``, which are
    zero at a peak.
    """

    def __init__(self, band: Band) -> None:
        order = band.order + 1
        n, m = polar_indices(order)
        polar = polar_matrix(order)
        pairs = np.vstack(
            [
                polar[(m == 2) & (n <= band.n_max)],
                polar[(m == 1) & (n == 3) & (n < band.n_max)],
            ]
        )
        self.rows = np.vstack(
            [
                polar[(m == 0) & (n <= 2)].real,
                np.stack([pairs.real, pairs.imag], 1).reshape(-1, len(n)),
                np.eye(len(n))[1:3],
            ]
        )
        self.shear = np.array([s.toarray() for s in shear_matrices(order)])
        self.turns = quarter_turns(order)
        gradient = np.array([d.toarray() for d in gradient_matrices(order, band.beta)])
        moved = self.rows @ gradient
        self._left = np.vstack([self.rows, *moved])
        curved = moved[:, None] @ gradient
        groups = [self.rows, *(self.rows @ self.shear), *moved, *curved[0], *curved[1]]
        self._readout = np.vstack(groups)[:, : n_coefficients(band.order)].T

    def reduce(self, matrix: np.ndarray) -> np.ndarray:
        """Keep what the operators need of matrices over the coefficients."""
        return self._left @ (matrix @ self.rows.T)

    def shear_terms(self, covariance: np.ndarray) -> np.ndarray:
        """Return ``S C + C S^T``, reduced: how shear would change the noise."""
        covariance = covariance[..., None, :, :]
        sheared_rows = (self.rows @ self.shear).transpose(0, 2, 1)
        return self._left @ (
            self.shear @ (covariance @ self.rows.T) + covariance @ sheared_rows
        )

    def noise_terms(self, covariance: np.ndarray) -> np.ndarray:
        """Return the reduced matrix of each operator, for noise that does not shear."""
        turned = [
            self._left @ turn @ (covariance @ (self.rows @ turn).T)
            for turn in self.turns
        ]
        anisotropy = (turned[0] - sum(turned) / 4)[..., None, :, :]
        return np.concatenate([self.shear_terms(covariance), anisotropy], axis=-3)

    def variables(self, coefficients: np.ndarray, noise_terms: np.ndarray) -> Jet:
        """Return the variables at each peak, with the three operators.

        By Stein's identity, Gaussian noise of covariance ``X`` changes the mean of a
        function by half the trace of ``X`` times its Hessian, which is taken with the
        peak free to move.
        """
        count, size = len(coefficients), len(self.rows)
        readout = (coefficients @ self._readout).reshape(count, 9, size)
        sheared, moved = readout[:, 1:3], readout[:, 3:5]
        curved = readout[:, 5:].reshape(count, 1, 4, size)
        # A change `eps` in (f_10, f_01) moves the peak by `eps @ motion`.
        motion = -np.linalg.inv(moved[:, :, -2:])
        drag = motion @ moved[:, :, :-2]

        def follow(change: np.ndarray) -> np.ndarray:
            """Carry changes of `rows`, on the last axis, to the displaced peak."""
            flat = change.reshape(count, -1, size)
            out = flat[:, :, :-2] + flat[:, :, -2:] @ drag
            return out.reshape(*change.shape[:-1], size - 2)

        own = noise_terms[:, :, :size]
        cross = noise_terms[:, :, size:, -2:].reshape(count, 3, 2, size, 2)
        wander = (
            motion.transpose(0, 2, 1)[:, None] @ own[:, :, -2:, -2:] @ motion[:, None]
        )
        mean = np.einsum("poaig,pga->poi", cross, motion)
        mean += (wander.reshape(count, 3, 4) @ curved[:, 0]) / 2
        mean[:, :2] -= sheared
        covariance = follow(follow(own).transpose(0, 1, 3, 2))
        return Jet.variables(readout[:, 0, :-2], -follow(mean), -covariance)

"""How the coefficients at a peak respond to shear and to noise, as the peak moves."""

from typing import NamedTuple

import numpy as np

from ...core.indexing import n_coefficients
from ...core.operators import gradient_matrices, shear_matrices
from ...core.polar import polar_indices, polar_matrix
from ...core.transforms import rotate
from .band import Band
from .jet import Jet

#: The operators, along their axis: the responses to g1 and to g2, each with its noise
#: bias removed, and the correction that makes the noise isotropic.
SHEARS, ISOTROPY = slice(0, 2), 2
# The rows: the variables, then the slopes f_10 and f_01, which are zero at a peak.
_VARIABLES, _SLOPES = slice(None, -2), slice(-2, None)


class Variables(NamedTuple):
    """The polar coefficients ``f_nm`` at a batch of peaks, with their operators.

    ``modes`` is indexed ``[mode, real or imaginary]``. It holds the spin-2 ``f_22,
    f_42, ...`` and then, above order 2, the spin-1 ``f_31``. ``height_sigma`` is the
    sky's noise in ``f_00``, and ``mode_noise`` each mode's variance over that of
    ``f_00``, averaged over its two parts.
    """

    f00: Jet
    f20: Jet
    modes: Jet
    height_sigma: np.ndarray
    mode_noise: np.ndarray

    @property
    def has_lopsidedness(self) -> bool:
        """Whether the last of the modes is ``f_31``."""
        return len(self.mode_noise) > 1

    @property
    def spin_two(self) -> slice:
        """The place of the spin-2 modes."""
        return slice(None, -1 if self.has_lopsidedness else None)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each peak's size and two ellipticities, and the noise in any of them.

        For a small source they are ``xx + yy``, ``xx - yy`` and ``2 xy`` of its second
        moments over ``beta**2``, so all are zero for a star under the right PSF.
        """
        f00 = self.f00.value
        moments = np.vstack([self.f20.value + f00, np.sqrt(2) * self.modes.value[0]])
        return (moments / f00).T, np.sqrt(
            2 * self.mode_noise[0]
        ) * self.height_sigma / f00


def quarter_turns(n_max: int) -> np.ndarray:
    """Return the matrices of the rotations by 0, 90, 180 and 270 degrees."""
    identity = np.eye(n_coefficients(n_max))
    return np.rint([rotate(identity, turn * np.pi / 2).T for turn in range(4)])


class Response:
    """The linear algebra shared by all peaks.

    `rows` extracts the `Variables` from the coefficients, in that class's order, and
    then the two slopes.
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
        self.variable_rows = self.rows[_VARIABLES]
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

    def variables(
        self, coefficients: np.ndarray, noise_terms: np.ndarray, sigma: np.ndarray
    ) -> Variables:
        """Return the variables at each peak, with the three operators.

        By Stein's identity, Gaussian noise of covariance ``X`` changes the mean of a
        function by half the trace of ``X`` times its Hessian, which is taken with the
        peak free to move. ``sigma`` is the sky's noise, as ``[variable, peak]``.
        """
        count, size = len(coefficients), len(self.rows)
        readout = (coefficients @ self._readout).reshape(count, 9, size)
        # The rows as they are, under each shear, and moved along one axis and two.
        plain, sheared, moved, curved = np.split(readout, [1, 3, 5], axis=1)
        # A change `eps` in (f_10, f_01) moves the peak by `eps @ motion`.
        motion = -np.linalg.inv(moved[:, :, _SLOPES])
        drag = motion @ moved[:, :, _VARIABLES]

        def follow(change: np.ndarray) -> np.ndarray:
            """Carry changes of `rows`, on the last axis, to the displaced peak."""
            flat = change.reshape(count, -1, size)
            out = flat[:, :, _VARIABLES] + flat[:, :, _SLOPES] @ drag
            return out.reshape(*change.shape[:-1], size - 2)

        own = noise_terms[:, :, :size]
        cross = noise_terms[:, :, size:, _SLOPES].reshape(count, 3, 2, size, 2)
        wander = (
            motion.transpose(0, 2, 1)[:, None]
            @ own[..., _SLOPES, _SLOPES]
            @ motion[:, None]
        )
        mean = np.einsum("poaig,pga->poi", cross, motion)
        mean += (wander.reshape(count, 3, 4) @ curved) / 2
        mean[:, SHEARS] -= sheared
        covariance = follow(follow(own).transpose(0, 1, 3, 2))
        jet = Jet.variables(plain[:, 0, _VARIABLES], -follow(mean), -covariance)
        noise = np.square(sigma[2:] / sigma[0]).reshape(-1, 2, count).mean(1)
        return Variables(jet[0], jet[1], jet[2:].reshape(-1, 2), sigma[0], noise)

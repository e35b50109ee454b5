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

    def snr_and_size(self) -> Jet:
        """Return the two columns of a shear table that these variables give."""
        size = self.f20 * self.f00.reciprocal() + 1.0
        return Jet.join([(self.f00 * (1 / self.height_sigma))[None], size[None]])

    def own_flux(self, unit: float, variance: np.ndarray) -> "Fluxes":
        """Return ``unit * f_00`` as the one flux; ``variance`` is that of ``f_00``."""
        flux = self.f00[None] * unit
        error = unit * np.sqrt(variance)[None]
        return Fluxes(flux.value, error, flux.operators, flux.spread)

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


class Fluxes(NamedTuple):
    """Each band's flux at a batch of peaks, indexed ``[band, ..., peak]``.

    ``operators`` and ``spread`` are as for a `Jet`, over the `Variables`.
    """

    value: np.ndarray
    error: np.ndarray
    operators: np.ndarray
    spread: np.ndarray

    def only(self, known: np.ndarray) -> "Fluxes":
        """Return NaN, with an infinite error and no response, at the other peaks."""
        blanks = np.nan, np.inf, 0.0, 0.0
        return Fluxes(
            *(np.where(known, *pair) for pair in zip(self, blanks, strict=True))
        )


class Motion(NamedTuple):
    """How noise and shear move each peak, and what that does to the rows.

    A change ``eps`` in the slopes moves the peak by ``eps @ per_slope``, and the
    variables by ``eps @ drag``. By operator, ``wander`` is the covariance of the
    peak's position, ``mean`` that of the rows, and ``noise`` their covariance.
    """

    per_slope: np.ndarray
    drag: np.ndarray
    wander: np.ndarray
    mean: np.ndarray
    noise: np.ndarray

    def follow(self, change: np.ndarray) -> np.ndarray:
        """Carry changes of the rows, on the last axis, to the displaced peak."""
        flat = change.reshape(len(change), -1, change.shape[-1])
        out = flat[:, :, _VARIABLES] + flat[:, :, _SLOPES] @ self.drag
        return out.reshape(*change.shape[:-1], -1)

    def carry(
        self, readout: np.ndarray, shared: np.ndarray, cross: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the operators and spread of one more quantity, read at each peak.

        ``readout[peak]`` holds it as `readout_rows` orders them. ``shared[peak,
        operator, row]`` is its noise term with each row, and ``cross[peak, operator,
        axis, slope]`` that of its derivatives with the slopes.
        """
        _, sheared, moved, curved = np.split(readout, [1, 3, 5], axis=1)
        drag = np.einsum("pga,pa->pg", self.per_slope, moved)
        mean = np.einsum("poag,pga->po", cross, self.per_slope)
        mean += np.einsum("poi,pi->po", self.wander, curved) / 2
        mean += np.einsum("pog,pg->po", self.mean[..., _SLOPES], drag)
        mean[:, SHEARS] -= sheared
        shared = shared + np.einsum("pg,pogi->poi", drag, self.noise[:, :, _SLOPES])
        return -mean.T, -np.moveaxis(self.follow(shared), 0, -1)


def readout_rows(rows: np.ndarray, order: int, beta: float) -> np.ndarray:
    """Return rows as they are, under each shear, and moved along one axis and two.

    They act on coefficients to ``order``, which is at least two above their own.
    """
    shear = np.array([s.toarray() for s in shear_matrices(order)])
    gradient = np.array([d.toarray() for d in gradient_matrices(order, beta)])
    moved = rows @ gradient
    curved = moved[:, None] @ gradient
    return np.array([rows, *(rows @ shear), *moved, *curved[0], *curved[1]])


def quarter_turns(n_max: int) -> np.ndarray:
    """Return the matrices of the rotations by 0, 90, 180 and 270 degrees."""
    identity = np.eye(n_coefficients(n_max))
    return np.rint([rotate(identity, turn * np.pi / 2).T for turn in range(4)])


class Response:
    """The linear algebra shared by all peaks.

    `rows` extracts the `Variables` from the coefficients, in that class's order, and
    then the two slopes. ``left`` holds them, and then their derivatives along x and y.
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
        groups = readout_rows(self.rows, order, band.beta)
        self.left = np.vstack([self.rows, *groups[3:5]])
        self._readout = np.concatenate(groups)[:, : n_coefficients(band.order)].T

    def reduce(self, matrix: np.ndarray) -> np.ndarray:
        """Keep what the operators need of matrices over the coefficients."""
        return self.left @ (matrix @ self.rows.T)

    def shear_terms(self, covariance: np.ndarray) -> np.ndarray:
        """Return ``S C + C S^T``, reduced: how shear would change the noise."""
        covariance = covariance[..., None, :, :]
        sheared_rows = (self.rows @ self.shear).transpose(0, 2, 1)
        return self.left @ (
            self.shear @ (covariance @ self.rows.T) + covariance @ sheared_rows
        )

    def noise_terms(self, covariance: np.ndarray) -> np.ndarray:
        """Return the reduced matrix of each operator, for noise that does not shear."""
        turned = [
            self.left @ turn @ (covariance @ (self.rows @ turn).T)
            for turn in self.turns
        ]
        anisotropy = (turned[0] - sum(turned) / 4)[..., None, :, :]
        return np.concatenate([self.shear_terms(covariance), anisotropy], axis=-3)

    def variables(
        self, coefficients: np.ndarray, noise_terms: np.ndarray, sigma: np.ndarray
    ) -> tuple[Variables, Motion]:
        """Return the variables at each peak, with the three operators, and its motion.

        By Stein's identity, Gaussian noise of covariance ``X`` changes the mean of a
        function by half the trace of ``X`` times its Hessian, which is taken with the
        peak free to move. ``sigma`` is the sky's noise, as ``[variable, peak]``.
        """
        count, size = len(coefficients), len(self.rows)
        readout = (coefficients @ self._readout).reshape(count, 9, size)
        plain, sheared, moved, curved = np.split(readout, [1, 3, 5], axis=1)
        per_slope = -np.linalg.inv(moved[:, :, _SLOPES])
        own = noise_terms[:, :, :size]
        cross = noise_terms[:, :, size:, _SLOPES].reshape(count, 3, 2, size, 2)
        wander = (
            per_slope.transpose(0, 2, 1)[:, None]
            @ own[..., _SLOPES, _SLOPES]
            @ per_slope[:, None]
        ).reshape(count, 3, 4)
        mean = np.einsum("poaig,pga->poi", cross, per_slope) + (wander @ curved) / 2
        mean[:, SHEARS] -= sheared
        motion = Motion(
            per_slope, per_slope @ moved[:, :, _VARIABLES], wander, mean, own
        )
        covariance = motion.follow(motion.follow(own).transpose(0, 1, 3, 2))
        jet = Jet.variables(plain[:, 0, _VARIABLES], -motion.follow(mean), -covariance)
        noise = np.square(sigma[2:] / sigma[0]).reshape(-1, 2, count).mean(1)
        modes = jet[2:].reshape(-1, 2)
        return Variables(jet[0], jet[1], modes, sigma[0], noise), motion

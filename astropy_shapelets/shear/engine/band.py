"""The scale of the basis, and the part of Fourier space that it reaches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi, sqrt

import numpy as np

from ...core.basis import basis_1d, fourier_basis_1d
from ...core.indexing import indices
from ...errors import InputError
from ...imaging.pixels import smoothstep
from ...models.kernel.transfer import Transfer

# In units of 1 / beta beyond the turning point of the highest order used: where the
# basis has fallen to 1e-3 of its peak, and to 1e-5.
_FAINT, _DEAD = 1.6, 2.9
# In the same units, the width over which the filter is taken to zero.
_TAPER = 0.6
# Deconvolution multiplies the noise of the sixth order by this much more than that of
# the zeroth at the beta that minimises the shear variance, for Moffat, Kolmogorov and
# Gaussian PSFs alike. Above the second figure the high orders are noise alone.
_BEST_AMPLIFICATION, _MAX_AMPLIFICATION = 4.3, 200.0
# In units of the FWHM; just above the sigma of a Gaussian PSF.
_LEAST_BETA = 0.48
#: The filter is 25 betas wide, so beyond this it would outgrow a tile.
MAX_BETA = 40.0


@dataclass(frozen=True)
class Band:
    """Sizes and grids that follow from ``beta`` and ``n_max``.

    ``projection`` fixes `gamma`, for an image whose blur is already set.
    """

    beta: float
    n_max: int
    projection: float | None = None

    @property
    def order(self) -> int:
        """The order to which coefficients are measured."""
        return self.n_max + 2

    @property
    def turning_point(self) -> float:
        """Where the highest measured order stops oscillating, in units of beta."""
        return sqrt(2 * self.order + 1)

    @property
    def smallest_beta(self) -> float:
        """The beta below which the basis reaches past the Nyquist frequency."""
        return (self.turning_point + _FAINT + _TAPER) / pi

    @property
    def gamma(self) -> float:
        """The scale of the projection; the rest of beta is applied as a filter."""
        return self.projection or max(0.6 * self.beta, min(0.7 * self.beta, 1.3))

    @property
    def flux_per_height(self) -> float:
        """The flux of a point source whose ``f_00`` is 1."""
        return sqrt(pi) * self.beta

    @property
    def stamp_half(self) -> int:
        """Half the side of the stamps that are projected."""
        return int((self.turning_point + 2.4) * self.gamma + 1)

    @property
    def filter_half(self) -> int:
        """Half the side of the deconvolution filter."""
        return ceil(3 * self.turning_point * self.beta)

    @property
    def reach(self) -> float:
        """How far from a peak pixels still count."""
        return self.turning_point * self.beta

    @cached_property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """``kx >= 0`` and ``ky`` of the filter's discrete transform."""
        ky = np.fft.fftshift(np.fft.fftfreq(2 * self.filter_half + 1)) * 2 * pi
        return ky[self.filter_half :], ky

    @cached_property
    def measure(self) -> np.ndarray:
        """Weights that turn a sum over `grid` into an integral over ``(2 pi)^2``."""
        kx, ky = self.grid
        return np.where(kx > 0, 2.0, 1.0) / len(ky) ** 2

    def wavevectors(self, stretch: np.ndarray) -> np.ndarray:
        """Return `grid` in the frame of a round basis, as ``[axis, ky, kx]``."""
        return np.tensordot(np.linalg.inv(stretch).T, np.meshgrid(*self.grid), 1)

    def envelope(self, k: np.ndarray) -> np.ndarray:
        """Return a smooth bound on the basis at wavenumber ``k``."""
        return np.linalg.norm(basis_1d(k * self.beta, self.n_max + 1), axis=0)

    def invert(self, transfer: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return ``1 / transfer``, rolled off where the basis has died out.

        Out there the PSF may pass through zero, so the gain is capped as well, at the
        highest that it reaches further in.
        """
        envelope, size = self.envelope(k), np.maximum(np.abs(transfer), 1e-30)
        core = k * self.beta < self.turning_point + _FAINT / 2
        ceiling = (envelope[core] / size[:, core]).max(1)[:, None, None]
        edge = min(pi * self.beta, self.turning_point + _DEAD)
        taper = smoothstep((edge - k * self.beta) / _TAPER)
        return transfer.conj() * taper / np.maximum(size, envelope / ceiling) ** 2

    def draw(self, spectra: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Transform spectra on `grid` to real space, at ``offsets`` along each axis."""
        along_x, along_y = (np.exp(1j * np.outer(offsets, k)) for k in self.grid)
        rows = along_y @ spectra
        along_x = along_x * self.measure
        return rows.real @ along_x.real.T - rows.imag @ along_x.imag.T


def fourier_basis(k: np.ndarray, n_max: int, beta: float) -> np.ndarray:
    """Return the 2-D basis at wavevectors ``k[axis, ...]``, in vector order."""
    n1, n2 = indices(n_max)
    return (
        fourier_basis_1d(k[0], n_max, beta)[n1]
        * fourier_basis_1d(k[1], n_max, beta)[n2]
    )


class Falloff:
    """How a PSF's transform falls with wavenumber, over all its regions."""

    def __init__(self, transfers: Sequence[Transfer]) -> None:
        self.fwhm = max(transfer.fwhm for transfer in transfers)
        ky = np.arange(-64, 65) * min(pi, 16 / self.fwhm) / 64
        kx = ky[64:]
        values = np.concatenate(
            [t.at(kx, ky, *t.sample_positions(4)) for t in transfers]
        )
        k = np.hypot(kx, ky[:, None])
        ring = np.rint(k / kx[1]).astype(int)
        size = np.maximum(np.abs(values), 1e-30)
        weight = np.broadcast_to(np.where(kx > 0, 2.0, 1.0), k.shape).ravel()
        self.k = kx
        self.noise = np.bincount(ring.ravel(), (size**-2).mean(0).ravel() * weight)[:65]
        self._count = np.bincount(ring.ravel(), weight)[:65]
        self.least = np.full(ring.max() + 1, np.inf)
        np.minimum.at(self.least, ring, size.min(0))
        self.least = self.least[:65]
        # A zero between two grid points shows as a jump of phase.
        jumps = [
            k[1:][((values[:, 1:] * values[:, :-1].conj()).real < 0).any(0)],
            k[:, 1:][((values[..., 1:] * values[..., :-1].conj()).real < 0).any(0)],
        ]
        self.first_zero = float(np.concatenate([*jumps, [np.inf]]).min())

    def amplification(self, beta: float) -> float:
        """Return the noise of the polar mode (6, 2) over that of (0, 0)."""
        return float(_amplification(self.k, self.noise, beta))

    def depth(self, k: np.ndarray) -> np.ndarray:
        """Return the inverse of deconvolved white noise's power at some wavenumbers."""
        power = np.log(self.noise / self._count)
        return np.exp(-np.interp(k, self.k, power, right=np.inf))

    def allows(self, band: Band) -> bool:
        """Tell whether the basis dies out before the PSF does."""
        reached = self.k * band.beta - band.turning_point
        gain = band.envelope(self.k) / self.least
        tail = gain[(reached > _FAINT - 0.3) & (reached < _FAINT)]
        return (
            band.beta > _LEAST_BETA * self.fwhm
            and self.first_zero * band.beta > band.turning_point + _FAINT
            and tail.max(initial=0) < gain[reached < 0].max()
            and self.amplification(band.beta) < _MAX_AMPLIFICATION
        )


def _amplification(
    k: np.ndarray, noise: np.ndarray, beta: float | np.ndarray
) -> np.ndarray:
    """Return that of `Falloff`, for the noise summed over each ring of radius ``k``."""
    r2 = np.multiply.outer(beta, k) ** 2
    zeroth = np.exp(-r2) * noise * (r2 < (sqrt(17) + _FAINT) ** 2)
    sixth = (r2 * (r2**2 / 2 - 4 * r2 + 6)) ** 2 / 12 * zeroth
    return np.sqrt(sixth.sum(-1) / zeroth.sum(-1))


def best_beta(k: np.ndarray, noise: np.ndarray, least: float) -> float:
    """Return the scale, from ``least`` up, that suits the noise of a stack's rings."""
    trials = least * 1.02 ** np.arange(80)
    suits = _amplification(k, noise, trials) <= _BEST_AMPLIFICATION
    return float(trials[suits.argmax() if suits.any() else -1])


def choose_band(transfers: Sequence[Transfer], beta: float | None, n_max: int) -> Band:
    """Check ``beta`` against the PSF of every region, or choose it."""
    falloff = Falloff(transfers)
    if beta is not None and falloff.allows(Band(beta, n_max)):
        return Band(beta, n_max)
    best = max(Band(1.0, n_max).smallest_beta, 0.5 * falloff.fwhm)
    while best <= MAX_BETA and not (
        falloff.amplification(best) <= _BEST_AMPLIFICATION
        and falloff.allows(Band(best, n_max))
    ):
        best *= 1.01
    if best > min(MAX_BETA, 3 * max(falloff.fwhm, 2)):
        raise InputError(
            f"the PSF (FWHM {falloff.fwhm:.3g} pixels) cannot be deconvolved: it is "
            "too broad, too noisy or not single-peaked; check that it is at the "
            f"image's pixel scale, or bin the image (beta is at most {MAX_BETA:g})"
        )
    if beta is not None:
        raise InputError(
            f"the PSF (FWHM {falloff.fwhm:.3g} pixels) is too broad for beta = "
            f"{beta:g}; raise beta to about {best:.3g}, or leave it to be chosen"
        )
    return Band(best, n_max)

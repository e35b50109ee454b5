"""Bins in magnitude and radius, and the minimum-variance weights within each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .engine.jet import Jet
from .engine.response import Variables
from .features import Selection, as_terms, select

# Each bin in S/N is twice the last, 0.75 magnitudes. Noise is negligible beyond these,
# so all brighter bins share the last one's statistics, scaled by their flux.
N_MAGNITUDES = 6
#: The middles of the bins in size, from barely resolved to larger than beta.
SIZES = np.array([0.15, 0.55, 0.95, 1.35])
# Weights learnt from N galaxies bias those same galaxies by a few parts in N, so each
# bin starts with this many imaginary ones: Gaussians, with this scatter in shape and
# this much besides in each coefficient over f_00.
_IMAGINARY_GALAXIES = 200
_SHAPE_SCATTER, _PROFILE_SCATTER = 0.25, 0.03


def snr_centres(snr_min: float) -> np.ndarray:
    """Return the S/N at the middle of each bin in magnitude."""
    return snr_min * 2.0 ** np.arange(N_MAGNITUDES)


class BinnedCoefficients:
    """The spin-2 coefficients of a batch of peaks, and the bins that they fall in.

    A peak is shared between the two nearest bins in magnitude and the two nearest in
    size. Sharp edges would leave no trace of the galaxies that a shear moves across
    them. Within a bin, coefficients are in units of the bin's central ``f_00``.
    """

    def __init__(self, variables: Variables, selection: Selection) -> None:
        gate, snr, size, _, _ = select(variables, selection)
        self._gate = gate.value
        self._modes = variables.modes[variables.spin_two] * (1 / variables.height_sigma)
        self._noise = variables.mode_noise[variables.spin_two]

        octave = np.log2(snr.value / selection.snr_min).clip(0).astype(int)
        octaves = octave + np.arange(2)[:, None]
        self._units = selection.snr_min * 2.0**octaves
        self._by_magnitude = _shares(snr * (1 / self._units[0]) + -1.0)
        width = SIZES[1] - SIZES[0]
        lower = np.digitize(size.value, SIZES[1:-1])
        self._by_size = _shares((size + -SIZES[0]) * (1 / width) + -1.0 * lower) * gate
        magnitude = np.minimum(octaves, N_MAGNITUDES - 1)[:, None]
        self._bins = magnitude * len(SIZES) + lower + np.arange(2)[:, None]

    def _scaled_shares(self) -> Jet:
        """Return each share over its bin's unit, as ``[magnitude, size]``."""
        return (self._by_magnitude * (1 / self._units))[:, None] * self._by_size

    def combined(self, weights: np.ndarray) -> Jet:
        """Return the estimator, given ``weights[magnitude, size, mode]``."""
        own = np.moveaxis(weights.reshape(-1, weights.shape[-1])[self._bins], -1, 2)
        by_mode = (self._scaled_shares()[:, :, None] * own).sum().sum()
        return (by_mode[:, None] * self._modes).sum()

    def sums(self, wanted: np.ndarray) -> "TrainingSums":
        """Sum the wanted peaks over each bin, averaging over rotations.

        Every rotation of a galaxy is as likely as any other. So the mean of a spin-2
        coefficient is zero, and its two components have the same statistics.
        """
        member = (
            np.equal.outer(np.arange(N_MAGNITUDES * len(SIZES)), self._bins) * wanted
        )
        shares = member * self._by_magnitude.value[:, None] * self._by_size.value
        count, per_unit, per_square = (
            (shares / self._units[:, None] ** power).sum((1, 2)) for power in range(3)
        )
        f, r = as_terms(self._modes)
        e, total = as_terms(self._scaled_shares()[:, :, None, None] * self._modes)
        e = np.einsum("bijp,ijmcp->bmcp", member, e).reshape(-1, 2 * len(wanted))
        return TrainingSums(
            n_sources=int(np.count_nonzero(self._gate[wanted])),
            count=count.sum(1),
            noise=self._noise @ (self._gate * wanted),
            response=per_unit @ np.einsum("mccp->pm", r) / 2,
            scatter=np.einsum("bp,mcp,ncp->bmn", per_square, f, f, optimize=True) / 2,
            total_response=np.einsum("bijp,ijmccp->bm", member, total).ravel() / 2,
            total_scatter=e @ e.T / 2,
        )


def _shares(position: Jet) -> Jet:
    """Split a peak smoothly between the bins centred on 0 and 1."""
    upper = position.step(0, 1)
    return Jet.join([(upper * -1.0 + 1.0)[None], upper[None]])


class BinStatistics(NamedTuple):
    """The paper's ``R = S <f>`` and ``V``, and ``w = V^-1 R``, for each bin."""

    response: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class TrainingSums:
    """Sums over the training peaks, with the bins flattened along the first axis.

    ``response`` and ``scatter`` treat each bin as a fixed sample, and give the weights.
    The two totals, over bins and modes at once, also count the galaxies that cross
    between bins, and give the variance. ``noise`` is each mode's variance over that
    of ``f_00``.
    """

    n_sources: int
    count: np.ndarray
    noise: np.ndarray
    response: np.ndarray
    scatter: np.ndarray
    total_response: np.ndarray
    total_scatter: np.ndarray

    def __add__(self, other: "TrainingSums") -> "TrainingSums":
        return TrainingSums(**{k: v + vars(other)[k] for k, v in vars(self).items()})

    def statistics(self, snr_min: float) -> BinStatistics:
        """Return the means over each bin, its imaginary galaxies included."""
        response, covariance = _gaussian_galaxies(
            snr_min, self.noise / self.count.sum()
        )
        count = self.count[:, None] + _IMAGINARY_GALAXIES
        response = (self.response + _IMAGINARY_GALAXIES * response) / count
        covariance = (self.scatter + _IMAGINARY_GALAXIES * covariance) / count[:, None]
        weights = np.linalg.solve(covariance, response[:, :, None])[:, :, 0]
        return BinStatistics(response, covariance, weights)

    def variance(self, weights: np.ndarray) -> float:
        """Return the variance of one component of the shear, times the sources."""
        flat = weights.ravel()
        response = flat @ self.total_response
        scatter = flat @ self.total_scatter @ flat
        return float(self.n_sources * scatter / response**2) if response > 0 else np.inf


def _gaussian_galaxies(snr_min: float, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the response and covariance of Gaussians at the centre of each bin.

    A round Gaussian has ``f_n0 = f_00 (size - 1)^(n / 2)``, and a shear gives
    ``f_n2 = g sqrt(n (n + 2)) (f_(n-2),0 - f_(n+2),0) / 4``.
    """
    snr, size = (
        axis.reshape(-1, 1)
        for axis in np.meshgrid(snr_centres(snr_min), SIZES, indexing="ij")
    )
    half = np.arange(1, len(noise) + 1)
    response = (
        np.sqrt(half * (half + 1)) / 2 * (size - 1) ** (half - 1) * size * (2 - size)
    )
    covariance = _SHAPE_SCATTER**2 * response[:, :, None] * response[:, None]
    rest = noise / snr**2 + _PROFILE_SCATTER**2
    return response, covariance + rest[:, None] * np.eye(len(noise))

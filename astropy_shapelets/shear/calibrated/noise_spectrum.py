"""Measure the noise's autocorrelation from blank sky.

Galaxies too faint to detect also make blank sky correlated. They shear, so they are
signal, and taking them for noise biases the shear by a percent or two. They have passed
through the PSF, whereas noise is correlated over a few pixels at most. So the
autocorrelation is fitted as free values at short lags plus PSF-smoothed galaxies, and
only the first part is kept.
"""

from functools import cached_property
from math import ceil, pi
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from ...psf.transfer import Transfer
from .pixels import grow, smooth

_DETECTION_SIGMA = 5.0
# Squared radii within which the noise may be correlated; the data choose among them.
_SUPPORTS = (0, 1, 2, 5, 8, 13, 20, 29)
# The fall in chi-squared that an extra lag must buy.
_PENALTY = 6.0
# Scale radii of exponential discs, in units of the PSF's FWHM.
_GALAXY_SCALES = (0.1, 0.25, 0.6, 1.5, 4.0)
# Beyond so many pixels the model's own errors would decide the fit.
_MOST_PIXELS = 4e6
MIN_BLANK_PIXELS = 2000


class SkyNoise(NamedTuple):
    """The variance of a pixel, its autocorrelation (1 at the centre) and an error.

    ``uncertainty`` is the relative error of the variance at the scale of the PSF.
    """

    variance: float
    acf: np.ndarray
    uncertainty: float = 0.0


def lower_sigma(values: np.ndarray) -> tuple[float, float]:
    """Return the median and a width from below it, where sources have least effect."""
    if not len(values):
        return 0.0, 0.0
    low, median = np.quantile(values, [0.158655, 0.5])
    return float(median), float(median - low)


def blank_sky(data: np.ndarray, bad: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the mask of good pixels away from any detected source."""
    smoothed = smooth(data, 0.5 * max(fwhm, 2.0))
    step = 3 if data.size > 1e5 else 1
    sample = smoothed[::step, ::step][~bad[::step, ::step]]
    level, sigma = lower_sigma(sample)
    sources = smoothed > level + _DETECTION_SIGMA * sigma
    return ~(grow(sources, ceil(1.5 * max(fwhm, 2.0))) | bad)


class SkyModel:
    """The fit of noise plus faint galaxies under one PSF."""

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self.radius = int(np.clip(ceil(3.5 * transfer.fwhm), 10, 16))
        dy, dx = np.mgrid[: self.radius + 1, -self.radius : self.radius + 1]
        keep = (dx**2 + dy**2 <= self.radius**2) & ((dy > 0) | (dx >= 0))
        order = np.argsort((dx**2 + dy**2)[keep], kind="stable")
        self._dx, self._dy = dx[keep][order], dy[keep][order]

    def lag_sums(self, data: np.ndarray, bad: np.ndarray) -> np.ndarray:
        """Return the summed products of blank pixels at each lag, and their number."""
        blank = blank_sky(data, bad, self._transfer.fwhm)
        if not blank.any():
            return np.zeros((2, len(self._dx)))
        shape = [fft.next_fast_len(n + self.radius, real=True) for n in data.shape]
        lags = np.arange(-self.radius, self.radius + 1)
        along_y = np.exp(2j * pi * np.outer(lags[self.radius :], fft.fftfreq(shape[0])))
        along_y = np.vstack([along_y.real, along_y.imag]).astype(np.float32)
        padded = np.zeros(shape, np.float32)
        inside = padded[: data.shape[0], : data.shape[1]]
        inside[...] = blank
        sums = []
        for is_data in (False, True):
            if is_data:
                mean = np.einsum("ij,ij->i", inside, data).sum() / np.count_nonzero(
                    blank
                )
                inside *= data - mean
            power = np.abs(fft.rfft2(padded))
            power *= power
            real, imaginary = np.split(along_y @ power, 2)
            rows = fft.irfft(real + 1j * imaginary, shape[1]) / shape[0]
            sums.append(rows[self._dy, self._dx])
        return np.array(sums[::-1], dtype=float)

    @cached_property
    def _galaxies(self) -> np.ndarray:
        """The autocorrelations of galaxies of several sizes, and of a sky offset."""
        transfer = self._transfer
        size = fft.next_fast_len(max(6 * self.radius, ceil(20 * transfer.fwhm)))
        kx, ky = 2 * pi * fft.rfftfreq(size), 2 * pi * fft.fftfreq(size)
        psf = np.abs(transfer.at(kx, ky, *transfer.sample_positions(2))) ** 2
        scales = transfer.fwhm * np.array(_GALAXY_SCALES)[:, None, None]
        discs = (1 + scales**2 * (kx**2 + ky[:, None] ** 2)) ** -3
        acf = fft.irfft2(psf.mean(0) * discs, (size, size))[:, self._dy, self._dx]
        return np.vstack([acf / acf[:, :1], np.ones(len(self._dx))]).T

    def fit(self, sums: np.ndarray, white: bool) -> SkyNoise:
        """Fit the `lag_sums` of a whole image, with ``white`` noise or any."""
        from scipy.optimize import nnls

        variance = sums[0, 0] / sums[1, 0]
        measured = sums[0] / np.maximum(sums[1], 1) / variance
        # Reversed, the short lags come last, so that whitening the others does not
        # involve them: freeing them just drops those rows.
        factor = linalg.cholesky(self._covariance(measured)[::-1, ::-1], lower=True)
        factor /= np.sqrt(min(sums[1, 0], _MOST_PIXELS))
        table = np.c_[self._galaxies, -self._galaxies[:, -1], measured]
        whitened = linalg.solve_triangular(factor, table[::-1], lower=True)[::-1]
        fits = []
        for support in _SUPPORTS[:1] if white else _SUPPORTS:
            free = np.count_nonzero(self._dx**2 + self._dy**2 <= support)
            amounts, misfit = nnls(
                whitened[free:, :-1], whitened[free:, -1], maxiter=500
            )
            fits.append((misfit**2 + _PENALTY * free, free, amounts))
        _, free, amounts = min(fits, key=lambda fit: fit[0])
        residual = (whitened[:, -1] - whitened[:, :-1] @ amounts)[:free]
        noise = factor[::-1, ::-1][:free, :free] @ residual
        if noise[0] <= 0:
            return SkyNoise(0.0, np.ones((1, 1)))

        # The error of the noise's power at the scale of the PSF.
        weight = self._galaxies[:free, 1] * np.where(np.arange(free), 2, 1)
        own = weight @ factor[::-1, ::-1][:free, :free]
        used = whitened[:, :-1][:, (amounts > 0) | (np.arange(len(amounts)) == 1)]
        inherited = own @ used[:free] @ np.linalg.pinv(used[free:])
        error = np.sqrt(own @ own + inherited @ inherited) / abs(weight @ noise)
        return SkyNoise(variance * noise[0], self._square(noise / noise[0]), error)

    def _square(self, values: np.ndarray) -> np.ndarray:
        """Lay the values of the shortest lags out on a centred square."""
        dx, dy = self._dx[: len(values)], self._dy[: len(values)]
        half = dy.max()
        square = np.zeros((2 * half + 1, 2 * half + 1))
        square[half + dy, half + dx] = square[half - dy, half - dx] = values
        return square

    def _covariance(self, measured: np.ndarray) -> np.ndarray:
        """Return the covariance of the lags, times the number of pixels."""
        size = 5 * self.radius
        taper = np.exp(-2 * (self._dx**2 + self._dy**2) / self.radius**2)
        power = np.abs(fft.rfft2(self._square(measured * taper), (size, size)))
        # The floor keeps nearly noiseless high frequencies from ruling the fit.
        lagged = fft.irfft2((power + 0.05) ** 2, (size, size))
        dx, dy = self._dx[:, None], self._dy[:, None]
        return lagged[dy - dy.T, dx - dx.T] + lagged[dy + dy.T, dx + dx.T]

"""Exact deconvolution of one tile, for a constant or a varying PSF.

The coefficient ``f_n`` is the image divided by the PSF and projected on ``B_n`` at
scale beta. ``B_n`` is a polynomial times a Gaussian, and that Gaussian is the
convolution of two narrower ones. The wider part is applied to the whole tile together
with ``1 / PSF``. Each peak is then projected on a round, separable basis of the other
scale, gamma, and a fixed matrix turns those coefficients into the ones wanted. A
distorted pixel grid changes only the filter and the matrix.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.hermite import hermgauss
from numpy.polynomial.legendre import leggauss, legvander
from scipy import fft

from ...models.kernel.transfer import Transfer
from .band import Band, fourier_basis

# The rms error allowed in a varying filter, relative to the filter. It averages to
# zero over the tile, and locally equals about half as much PSF ellipticity.
_TOLERANCE = 3e-4
# The grids on which a varying PSF is sampled; the finer serves if the first fails.
_NODES_PER_SIDE = (5, 9)


class Nodes:
    """A Gauss-Legendre grid over ``(x_min, x_max, y_min, y_max)``."""

    def __init__(self, box: tuple[float, ...], per_side: int) -> None:
        self.per_side = per_side
        self._centre = np.array([box[0] + box[1], box[2] + box[3]]) / 2
        self._half = np.array([box[1] - box[0], box[3] - box[2]]) / 2
        t, weight = leggauss(per_side)
        along = self._centre[:, None] + self._half[:, None] * t
        self.x, self.y = (axis.ravel() for axis in np.meshgrid(*along))
        self.weight = np.outer(weight, weight).ravel() / 4
        self._to_series = np.linalg.inv(legvander(t, per_side - 1))

    def along(self, axis: int, position: np.ndarray) -> np.ndarray:
        """Return the weights that interpolate along x (0) or y (1)."""
        t = (position - self._centre[axis]) / self._half[axis]
        return legvander(t.clip(-1.1, 1.1), self.per_side - 1) @ self._to_series

    def interpolation(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each node's weight at each position."""
        weights = self.along(1, y)[:, :, None] * self.along(0, x)[:, None, :]
        return weights.reshape(len(x), len(self.x))

    def unresolved(self, values: np.ndarray) -> float:
        """Return the rms in the highest terms of the series through ``values``."""
        values = values.reshape(self.per_side, self.per_side, -1)
        top = self._to_series[-1]
        terms = [np.tensordot(top, values, (0, axis)) for axis in (0, 1)]
        return float(np.linalg.norm(terms)) / self.per_side


class Deconvolution:
    """The filter of one tile.

    Parameters
    ----------
    transfer : `Transfer`
        The PSF.
    band : `Band`
        The basis.
    box : tuple
        ``(x_min, x_max, y_min, y_max)`` of the pixels that the tile answers for.
    stretch : `~numpy.ndarray`
        Takes pixel offsets to the frame in which the basis is round, keeping areas.
    target : `~numpy.ndarray`, optional
        The PSF to leave, on the band's grid. By default it is the Gaussian that a
        projection on these pixels needs.
    """

    def __init__(
        self,
        transfer: Transfer,
        band: Band,
        box: tuple[float, ...],
        stretch: np.ndarray,
        target: np.ndarray | None = None,
    ) -> None:
        self.band, self.stretch = band, stretch
        self.k = band.wavevectors(stretch)
        k = np.hypot(*self.k)
        kx, ky = band.grid
        exponent = (band.gamma * np.hypot(kx, ky[:, None])) ** 2 - (band.beta * k) ** 2
        target = np.exp(exponent / 2) if target is None else target
        importance = np.exp(-((band.beta * k) ** 2) / 4) * np.sqrt(band.measure)
        for per_side in (1,) if transfer.is_constant else _NODES_PER_SIDE:
            self.nodes = Nodes(box, per_side)
            transfers = transfer.at(kx, ky, self.nodes.x, self.nodes.y)
            self.inverse = band.invert(transfers, k)
            self.mean_transfer = np.tensordot(self.nodes.weight, transfers, 1)
            self.mean_inverse = np.tensordot(self.nodes.weight, self.inverse, 1)
            change = (self.inverse - self.mean_inverse) * self.mean_transfer
            change = change * importance / np.linalg.norm(importance)
            if self.nodes.unresolved(change) < _TOLERANCE:
                break
        self._maps = _leading_maps(change.reshape(len(change), -1), self.nodes.weight)
        modes = np.tensordot(self._maps * self.nodes.weight, self.inverse, 1)
        offsets = np.arange(-band.filter_half, band.filter_half + 1)
        self._kernels = band.draw(modes * target, offsets)
        self._spectrum: tuple[tuple, np.ndarray] | None = None

    def forget_spectrum(self) -> None:
        """Free the transform that `apply` keeps for the next tile of the same shape."""
        self._spectrum = None

    def apply(self, data: np.ndarray, x_0: int, y_0: int) -> np.ndarray:
        """Filter pixels, with wrap-around; ``data[0, 0]`` is pixel ``(x_0, y_0)``."""
        transform = fft.rfft2(data)
        key = data.shape, data.dtype
        cached = self._spectrum
        if cached is None or cached[0] != key:
            cached = self._spectrum = key, _padded_transform(self._kernels[0], *key)
        out = _inverse(transform * cached[1], data.shape[1])
        if len(self._kernels) == 1:
            return out
        along_x = self.nodes.along(0, x_0 + np.arange(data.shape[1])).astype(data.dtype)
        along_y = self.nodes.along(1, y_0 + np.arange(data.shape[0])).astype(data.dtype)
        for kernel, values in zip(self._kernels[1:], self._maps[1:], strict=True):
            spectrum = _padded_transform(kernel, *key)
            spectrum *= transform
            term = _inverse(spectrum, data.shape[1])
            values = values.reshape(self.nodes.per_side, -1).astype(data.dtype)
            term *= along_y @ (values @ along_x.T)
            out += term
        return out

    @cached_property
    def conversion(self) -> np.ndarray:
        """The matrix from coefficients at scale gamma to the wanted ones."""
        return conversion_matrix(self.band, self.stretch)

    @cached_property
    def basis(self) -> np.ndarray:
        """The basis on the band's grid, to the order that the noise terms need."""
        return fourier_basis(self.k, self.band.order + 2, self.band.beta)


def conversion_matrix(band: Band, stretch: np.ndarray) -> np.ndarray:
    """Return the matrix from coefficients at scale gamma to those at scale beta."""
    k = np.array(np.meshgrid(*[hermgauss(band.order + 1)[0] / band.gamma] * 2))
    k = k.reshape(2, -1)
    round_k = np.linalg.solve(stretch.T, k)
    rest = (band.beta**2 * round_k**2 - band.gamma**2 * k**2).sum(0)
    wanted = fourier_basis(round_k, band.order, band.beta) * np.exp(rest / 2)
    measured = fourier_basis(k, band.order, band.gamma)
    return np.linalg.lstsq(measured.T, wanted.T)[0].T.real


def _leading_maps(change: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the few orthonormal patterns over the nodes that explain ``change``.

    The first is constant.
    """
    root = np.sqrt(weight)
    weighted = change * root[:, None]
    power, patterns = np.linalg.eigh((weighted @ weighted.conj().T).real)
    needed = np.cumsum(power) > _TOLERANCE**2
    return np.vstack([np.ones(len(weight)), patterns.T[needed] / root])


def _padded_transform(
    kernel: np.ndarray, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    """Return the ``rfft2`` of a small centred kernel, skipping the empty rows."""
    offsets = np.arange(len(kernel)) - len(kernel) // 2
    rows = np.zeros((len(kernel), shape[1]), dtype)
    rows[:, offsets] = kernel
    rows = fft.rfft(rows)
    out = np.zeros((shape[0], rows.shape[1]), rows.dtype)
    out[offsets] = rows
    return fft.fft(out, axis=0, overwrite_x=True)


def _inverse(spectrum: np.ndarray, width: int) -> np.ndarray:
    """Return the ``irfft2``, which is faster in two steps that reuse the input."""
    return fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True), width)

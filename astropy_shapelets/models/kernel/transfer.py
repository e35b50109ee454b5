"""A PSF as its Fourier transform, which is what deconvolution divides by."""

from collections.abc import Callable
from math import ceil, pi

import numpy as np
from numpy.typing import ArrayLike

Fourier = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# In pixels. The core is sought no farther out, which bounds the cost of drawing it.
_MAX_RADIUS = 200
_CENTRE = np.zeros(1)


class Transfer:
    """The transform of a unit-flux PSF, recentred on its core.

    Parameters
    ----------
    fourier : callable
        ``(kx, ky, x, y)`` to an array of shape ``(len(x), len(ky), len(kx))``.
    radius : float
        Pixels beyond which the PSF is negligible.
    bounds : tuple, optional
        ``(x_min, x_max, y_min, y_max)`` over which the PSF varies; `None` if it does
        not.
    band : float
        The highest wavenumber that ``fourier`` knows, in rad/pixel.

    Attributes
    ----------
    fwhm : float
        Diameter of the circle with the area above half maximum, at the field's centre.
    offset : `~numpy.ndarray`
        The ``(x, y)`` of the core from the origin of ``fourier``.
    """

    def __init__(
        self,
        fourier: Fourier,
        radius: float,
        bounds: tuple[float, float, float, float] | None = None,
        band: float = 2 * pi,
    ) -> None:
        self._fourier = fourier
        self.radius = min(float(radius), _MAX_RADIUS)
        self.bounds = bounds
        self.band = band
        self.offset = np.zeros(2)
        self._locate_core()

    @property
    def is_constant(self) -> bool:
        """Whether the PSF is the same everywhere."""
        return self.bounds is None

    def sample_positions(self, per_side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``x, y`` spread over the field; one point for a constant PSF."""
        if self.bounds is None:
            return _CENTRE, _CENTRE
        steps = (np.arange(per_side) + 0.5) / per_side
        x0, x1, y0, y1 = self.bounds
        x, y = np.meshgrid(x0 + (x1 - x0) * steps, y0 + (y1 - y0) * steps)
        return x.ravel(), y.ravel()

    def at(
        self, kx: np.ndarray, ky: np.ndarray, x: ArrayLike, y: ArrayLike
    ) -> np.ndarray:
        """Return the transform at ``x, y``, indexed ``[position, ky, kx]``."""
        x, y = np.atleast_1d(x).astype(float), np.atleast_1d(y).astype(float)
        ramp = np.outer(
            np.exp(1j * ky * self.offset[1]), np.exp(1j * kx * self.offset[0])
        )
        values = self._fourier(kx, ky, x, y) * ramp
        return np.broadcast_to(values, (len(x), len(ky), len(kx)))

    def image(self, x: float, y: float, size: int) -> np.ndarray:
        """Draw the PSF at ``(x, y)`` in the middle of a square stamp."""
        return self.draw(x, y, np.arange(size) - (size - 1) / 2)

    def draw(self, x: float, y: float, offsets: np.ndarray) -> np.ndarray:
        """Draw the PSF at ``(x, y)`` on a grid with these offsets along each axis."""
        period = self.radius + 2 * np.abs(self.offset).max() + np.abs(offsets).max()
        half = ceil(self.band * (period + 2) / (2 * pi))
        k = (np.arange(-half, half) + 0.5) * self.band / half
        waves = np.exp(1j * np.outer(offsets, k)) * (k[1] - k[0]) / (2 * pi)
        return (waves @ self.at(k, k, x, y)[0] @ waves.T).real

    def _locate_core(self) -> None:
        """Set the centre (Gaussian-weighted, so wings do not drag it) and the FWHM."""
        x, y = (p[0] for p in self.sample_positions(1))
        offsets = np.arange(-ceil(self.radius), ceil(self.radius) + 1.0)
        coarse = self.draw(x, y, offsets)
        row, column = np.unravel_index(coarse.argmax(), coarse.shape)
        self.offset = offsets[[column, row]]
        self.fwhm = max(2 * np.sqrt((coarse > coarse.max() / 2).sum() / pi), 1.5)
        for _ in range(3):
            offsets = np.linspace(-2, 2, 97) * self.fwhm
            fine = self.draw(x, y, offsets)
            # A soft threshold makes the area a smooth function of the PSF.
            above = np.clip((fine / fine.max() - 0.5) / 0.1 + 0.5, 0, 1).sum()
            self.fwhm = float(2 * (offsets[1] - offsets[0]) * np.sqrt(above / pi))
            self.offset = self.offset + _weighted_centre(fine, offsets, self.fwhm / 2)


def _weighted_centre(
    image: np.ndarray, offsets: np.ndarray, sigma: float
) -> np.ndarray:
    centre = np.zeros(2)
    for _ in range(25):
        wx, wy = np.exp(-0.5 * ((offsets - centre[:, None]) / sigma) ** 2)
        moments = wy @ image @ (wx * offsets), (wy * offsets) @ image @ wx
        centre = np.array(moments) / (wy @ image @ wx)
    return centre

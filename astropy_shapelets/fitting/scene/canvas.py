"""Draw light through a PSF, from its Fourier transform, on a stamp of the image.

A convolution is then one product, whatever the PSF and however the source is turned.
"""

from functools import lru_cache
from math import ceil, hypot, log2, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._typing import PSFLike
from ...core.basis import basis_1d
from ...core.indexing import indices, to_square
from ...core.transforms import shear_jacobian
from ...imaging.tiles import Region, Tile, box_around
from ...models.kernel.adapter import ShapeletKernel, as_kernel
from ...models.kernel.transfer import Transfer
from ..boxes import square
from ..linear.design import Basis

# A varying PSF is taken on this many steps across its field, and one that jumps at
# seams on steps of this many pixels.
_PSF_STEPS, _SEAM_STEP = 64, 8
# Pixels alias a PSF that passes this share of the light at their Nyquist frequency.
_ALIASED = 0.02
# In scales beyond its last turning point: where a series is under 1e-3 of its peak.
_TAIL = 3.0
# In radians per pixel: where the PSF's transmission is tabulated.
_WAVENUMBERS = np.linspace(0, 2 * pi, 129)
_POWERS_OF_MINUS_I = np.array([1, -1j, -1, 1j])


class Optics:
    """What happens to the sky before it is read: a PSF, the pixel, both or neither.

    ``sigma`` is that of a Gaussian with the PSF's FWHM, or zero with no PSF.
    """

    def __init__(self, psf: PSFLike | None, integrate_pixels: bool) -> None:
        self.psf, self.integrate_pixels = psf, integrate_pixels
        self.sigma, self.is_aliased, self._transfer = 0.0, True, None
        self._wings, self._passed = np.zeros(1), np.ones(1)
        self._image = lru_cache(64)(self._draw_psf)
        if psf is not None:
            kernel = as_kernel(psf)
            self._transfer = transfer = kernel.transfer()
            # A shapelet model keeps its own origin, here as in every other fit.
            own = isinstance(kernel, ShapeletKernel)
            self._origin = -transfer.offset if own else np.zeros(2)
            self.sigma = transfer.fwhm / 2.355
            self._describe(transfer)
        self._filter = lru_cache(256)(self._make_filter)

    def _describe(self, transfer: Transfer) -> None:
        """Note how the PSF at mid-field falls off, in radius and in wavenumber."""
        middle = transfer.sample_positions(1)
        k = np.array([0, pi])
        at_nyquist = transfer.at(k, k, *middle)[0, [0, 1], [1, 0]]
        self.is_aliased = transfer.band > pi and np.abs(at_nyquist).max() > _ALIASED
        k = _WAVENUMBERS[transfer.band >= _WAVENUMBERS]
        waves = transfer.at(k, np.zeros(1), *middle)[0, 0]
        self._passed = np.minimum.accumulate(np.abs(waves))
        image = np.abs(self._image(1, *np.ravel(middle)))
        offsets = np.abs(np.arange(len(image)) - len(image) // 2)
        rings = np.maximum.outer(offsets, offsets).ravel()
        self._wings = np.bincount(rings, image.ravel()) / np.bincount(rings)

    def transmission(self, k: np.ndarray) -> np.ndarray:
        """Return roughly how much of a wave reaches the pixels; it is never zero."""
        passed = np.interp(np.abs(k), _WAVENUMBERS[: len(self._passed)], self._passed)
        return np.hypot(passed, 0.02) / (1 + (k * max(self.sigma, 0.3) / 4) ** 4)

    def wing_radius(self, level: float) -> int:
        """Return the radius beyond which a star of unit flux is under a level."""
        return int(np.flatnonzero(self._wings > level).max(initial=0))

    def canvas(
        self, x: float, y: float, reach: float, band: float, tile: Tile
    ) -> "Canvas":
        """Return a stamp for light within ``reach`` pixels and ``band`` rad/pixel.

        The position and the stamp are in the pixels of ``tile``.
        """
        # Few distinct sides, each quick to transform, keep the filters in the cache.
        least = 2 * (reach + 4 * self.sigma) + 2
        octave = 2 ** int(log2(max(least, 8)) - 2)
        side = 2 * ceil(ceil(least / octave) * octave / 2)
        rate = ceil(band / pi) if self.is_aliased else 1
        place = 0.0, 0.0
        if self._transfer is not None:
            rate = min(rate, 2)
            if (bounds := self._transfer.bounds) is not None:
                step = max(bounds[1] - bounds[0], bounds[3] - bounds[2]) / _PSF_STEPS
                step = min(step, _SEAM_STEP) if hasattr(self.psf, "region_at") else step
                place = (
                    round((x + tile.x0) / step) * step,
                    round((y + tile.y0) / step) * step,
                )
        corner = round(y) - side // 2, round(x) - side // 2
        shape = tile.y1 - tile.y0, tile.x1 - tile.x0
        region = box_around(round(x) - 0.5, round(y) - 0.5, (side - 1) / 2, shape)
        return Canvas(region, corner, side, rate, *self._filter(side, rate, *place))

    def series_canvas(self, basis: Basis, tile: Tile, wings: float = 0) -> "Canvas":
        """Return a stamp that holds any series in a basis, and the PSF to ``wings``."""
        shear = hypot(basis.g1, basis.g2)
        edge = _edge(basis) * sqrt((1 + shear) / (1 - shear))
        reach = max(edge * basis.beta, wings if self.psf is not None else 0)
        canvas = self.canvas(basis.x, basis.y, reach, edge / basis.beta, tile)
        # A broad series has nothing at high wavenumbers.
        used = np.searchsorted(canvas.kx, edge / basis.beta) + 1
        return canvas._replace(kx=canvas.kx[:used], passed=canvas.passed[:, :used])

    def _draw_psf(self, rate: int, x: float, y: float) -> np.ndarray:
        assert self._transfer is not None
        half = ceil(self._transfer.radius) * rate
        return self._transfer.draw(x, y, np.arange(-half, half + 1) / rate)

    def _make_filter(
        self, side: int, rate: int, x: float, y: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``kx``, ``ky`` and the transform of the PSF and the pixel."""
        count = side * rate
        kx = 2 * pi * rate * fft.rfftfreq(count)
        ky = 2 * pi * rate * fft.fftfreq(count)[:, None]
        passed = np.full((count, len(kx)), complex(rate**2))
        if self._transfer is not None:
            # Cut to the stamp, its far wings are lost rather than wrapped around.
            whole = self._image(rate, x, y)
            half = min(len(whole) // 2, count // 2 - 1)
            steps = np.arange(-half, half + 1)
            image = np.zeros((count, count))
            image[np.ix_(steps, steps)] = whole[np.ix_(*[steps + len(whole) // 2] * 2)]
            dx, dy = self._origin
            passed = fft.rfft2(image) * np.exp(1j * kx * dx) * np.exp(1j * ky * dy)
        if self.integrate_pixels:
            passed *= np.sinc(kx / (2 * pi)) * np.sinc(ky / (2 * pi))
        return kx.astype(np.float32), ky.astype(np.float32), passed.astype(np.complex64)


class Canvas(NamedTuple):
    """A square stamp with ``rate`` samples to a pixel; ``region`` is on the image."""

    region: Region
    corner: tuple[int, int]
    side: int
    rate: int
    kx: np.ndarray
    ky: np.ndarray
    passed: np.ndarray

    def factor(self, x: float, y: float) -> np.ndarray:
        """Return what moves a transform from the origin to a place, and blurs it."""
        along_x = np.exp(-1j * float(x - self.corner[1]) * self.kx)
        return self.passed * along_x * np.exp(-1j * float(y - self.corner[0]) * self.ky)

    def draw(self, transforms: np.ndarray) -> np.ndarray:
        """Return the pixels of ``region``, for one transform or a stack."""
        rows, columns = (
            slice(
                (axis.start - first) * self.rate,
                (axis.stop - first) * self.rate,
                self.rate,
            )
            for axis, first in zip(self.region, self.corner, strict=True)
        )
        lines = fft.ifft(transforms, axis=-2, overwrite_x=True)[..., rows, :]
        return fft.irfft(lines, self.side * self.rate)[..., columns]

    def coarse(self, step: int) -> "Canvas":
        """Return the whole stamp in blocks of pixels, which draws their means.

        It holds only waves that the blocks resolve, and ``region`` counts blocks.
        """
        side = self.side // step
        rows = np.r_[: side - side // 2, -(side // 2) : 0] if step > 1 else slice(None)
        columns = slice(side // 2 + 1 if step > 1 else None)
        kx, ky = self.kx[columns], self.ky[rows]
        mean_x, mean_y = (
            sum(np.exp(1j * i * k) for i in range(step)) / step**2 for k in (kx, ky)
        )
        passed = self.passed[rows, columns] * mean_x * mean_y
        rate = self.rate if step == 1 else 1
        region = square(self.corner, side)
        return Canvas(
            region, self.corner, side, rate, kx, ky, passed * (rate / self.rate) ** 2
        )

    def series(self, basis: Basis, vector: np.ndarray) -> np.ndarray:
        """Draw one series."""
        transform = series_transform(basis, vector, self.kx, self.ky)
        return self.draw(transform * self.factor(basis.x, basis.y))


def series_transform(
    basis: Basis, vector: np.ndarray, kx: np.ndarray, ky: np.ndarray
) -> np.ndarray:
    """Return the Fourier transform of a series, about its own centre."""
    phased = 2 * pi * vector * _POWERS_OF_MINUS_I[np.add(*indices(basis.n_max)) % 4]
    u, v = _in_round_frame(basis, kx, ky)
    inside = u**2 + v**2 < (_edge(basis) + 2) ** 2 / basis.beta**2
    along_x, along_y = (
        basis_1d(k[inside], basis.n_max, 1 / float(basis.beta)) for k in (u, v)
    )
    terms = to_square(phased).astype(np.result_type(u, 1j))
    real, imaginary = (
        np.einsum("np,np->p", along_x, part @ along_y)
        for part in (terms.real, terms.imag)
    )
    transform = np.zeros(u.shape, terms.dtype)
    transform[inside] = real + 1j * imaginary
    return transform


def basis_transforms(
    basis: Basis, kx: np.ndarray, ky: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Return the transform of each function, times ``factor`` and in its precision."""
    limit = float((_edge(basis) + 2) / basis.beta)
    along_x, along_y = (
        basis_1d(k.clip(-limit, limit), basis.n_max, 1 / float(basis.beta))
        for k in _in_round_frame(basis, kx, ky)
    )
    return np.concatenate(
        [
            along_x[n::-1] * along_y[: n + 1] * (2 * pi * (-1j) ** n * factor)
            for n in range(basis.n_max + 1)
        ]
    )


def _edge(basis: Basis) -> float:
    """Return how far a series reaches in its scales, and its transform in theirs."""
    return sqrt(2 * basis.n_max + 1) + _TAIL


def _in_round_frame(
    basis: Basis, kx: np.ndarray, ky: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (a, b), (c, d) = shear_jacobian(basis.g1, basis.g2).tolist()
    return a * kx + c * ky, b * kx + d * ky

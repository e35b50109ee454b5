"""Draw many sources at once, each on a small stamp, from their Fourier transforms.

GalSim supplies the transforms of the PSF and of the profiles. Multiplying them for a
whole batch of stamps, instead of calling GalSim for each, is ten times as fast.
"""

from functools import cache
from math import ceil, pi
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.fft import ifft2

from ..errors import import_extra
from .seeing import SimulatedPSF

if TYPE_CHECKING:
    from galsim import GSObject

KINDS = ("star", "exponential", "devaucouleurs")
# In half-light radii: where a bulge is truncated, and a disc has lost all but 0.2%.
_REACH = 5.0
# A stamp may miss this much of the PSF's light: a fraction, and in electrons.
_LOST_FRACTION, _LOST_FLUX = 2e-3, 10.0
# Sides that transform quickly. The last bounds the time and memory of one source.
_SIDES = np.array(
    [16, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 768, 1024]
)
# A batch of this many Fourier samples stays in the processor's cache.
_BATCH_SAMPLES = 40_000
#: The half-light radius of an exponential disc, in scale lengths.
DISC_RADIUS = 1.6783469900166605
# The bulge's table, in inverse half-light radii. Its ripples have a period of 1.3, and
# at its end the transform is below 1e-4.
_TABLE_STEP, _TABLE_END = 0.005, 1000.0


class Components(NamedTuple):
    """Elliptical profiles to draw, in pixels. A galaxy may be several of them.

    ``matrix`` has shape ``(n, 2, 2)`` and takes a circle of unit half-light radius to
    the profile. ``extent`` is the half-light major axis that the stamp must allow for.
    """

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    kind: np.ndarray
    matrix: np.ndarray
    extent: np.ndarray


def draw_components(
    parts: Components, shape: tuple[int, int], psf: SimulatedPSF
) -> np.ndarray:
    """Return the image of the components, seen through the PSF and the pixels."""
    image = np.zeros(shape)
    side = _stamp_sides(parts, shape, psf)
    for size in np.unique(side[side > 0]).tolist():
        grid = _Grid(size, psf.profile()) if psf.is_constant else None
        for kind in KINDS:
            rows = np.flatnonzero((side == size) & (parts.kind == kind))
            step = 1 if grid is None else max(_BATCH_SAMPLES // grid.psf.size, 1)
            for start in range(0, len(rows), step):
                batch = Components(*(a[rows[start : start + step]] for a in parts))
                seen = grid or _Grid(size, psf.profile(batch.x[0], batch.y[0]))
                seen.add(image, batch)
    return image


def _stamp_sides(
    parts: Components, shape: tuple[int, int], psf: SimulatedPSF
) -> np.ndarray:
    """Return the side of each stamp, or zero for one that misses the image."""
    lost = _LOST_FLUX / np.maximum(abs(parts.flux), _LOST_FLUX / _LOST_FRACTION)
    # A varying PSF need not be defined far outside the image.
    x, y = parts.x.clip(0, shape[1] - 1), parts.y.clip(0, shape[0] - 1)
    wings = [psf.radius(*source) for source in zip(x, y, lost, strict=True)]
    reach = np.hypot(wings, _REACH * parts.extent * (parts.kind != "star"))
    side = _SIDES[np.searchsorted(_SIDES[:-1], 2 * reach + 4)]
    outside = np.maximum(abs(parts.x - x), abs(parts.y - y))
    return np.where(outside <= side / 2 + 1, side, 0)


class _Grid:
    """The wavenumbers of a stamp, with ``kx >= 0``, as far as the PSF passes any."""

    def __init__(self, side: int, psf: "GSObject") -> None:
        self.side, step = side, 2 * pi / side
        self.last = last = ceil(psf.maxk / step)
        self.ky = step * np.arange(-last, last + 1)
        self.kx = self.ky[last:]
        transform = psf.drawKImage(nx=2 * last + 1, ny=2 * last + 1, scale=step)
        pixel = np.sinc(self.ky / (2 * pi))
        self.psf = (transform.array * np.outer(pixel, pixel))[:, last:]
        # Each column but the first also stands for its mirror image.
        self.psf[:, 1:] *= 2
        kx, ky = np.meshgrid(self.kx, self.ky)
        self.squares = np.array([kx * kx, 2 * kx * ky, ky * ky]).reshape(3, -1)

    def add(self, image: np.ndarray, batch: Components) -> None:
        """Add components of one kind to an image."""
        side = self.side
        left, bottom = (np.rint(v).astype(int) - side // 2 for v in (batch.x, batch.y))
        along_x = np.exp(-1j * np.outer(batch.x - left, self.kx)) * batch.flux[:, None]
        along_y = np.exp(-1j * np.outer(batch.y - bottom, self.ky))
        spectra = along_y[:, :, None] * along_x[:, None]
        spectra *= self.psf
        if batch.kind[0] != "star":
            form = (batch.matrix @ batch.matrix.mT).reshape(-1, 4)[:, [0, 1, 3]]
            profile = _disc if batch.kind[0] == "exponential" else _bulge
            spectra *= profile(form @ self.squares).reshape(spectra.shape)
        stamps = ifft2(self._aliased(spectra), overwrite_x=True).real
        for stamp, x, y in zip(stamps, left.tolist(), bottom.tolist(), strict=True):
            target = image[max(y, 0) : max(y + side, 0), max(x, 0) : max(x + side, 0)]
            ny, nx = target.shape
            target += stamp[max(-y, 0) :, max(-x, 0) :][:ny, :nx]

    def _aliased(self, spectra: np.ndarray) -> np.ndarray:
        """Fold wavenumbers beyond the pixels' limit back, as sampling does."""
        side, last = self.side, self.last
        folded = np.zeros((len(spectra), side, side), complex)
        for row in range(last % side - side, 2 * last + 1, side):
            for column in range(0, last + 1, side):
                block = spectra[:, max(row, 0) : row + side, column : column + side]
                folded[:, max(-row, 0) :][:, : block.shape[1], : block.shape[2]] += (
                    block
                )
        return folded


def _disc(k_squared: np.ndarray) -> np.ndarray:
    base = 1 + k_squared / DISC_RADIUS**2
    return 1 / (base * np.sqrt(base))


def _bulge(k_squared: np.ndarray) -> np.ndarray:
    values, slopes = _bulge_table()
    place = np.minimum(np.sqrt(abs(k_squared)) / _TABLE_STEP, len(slopes) - 1)
    index = place.astype(np.intp)
    return values[index] + slopes[index] * (place - index)


@cache
def _bulge_table() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the transform of a truncated de Vaucouleurs profile of unit radius."""
    galsim = import_extra("galsim", "simulate")
    bulge = galsim.Sersic(4, half_light_radius=1, trunc=_REACH)
    count = round(_TABLE_END / _TABLE_STEP)
    line = bulge.drawKImage(nx=2 * count + 1, ny=1, scale=_TABLE_STEP)
    values = line.array[0, count:].real.copy()
    return values, np.diff(values)

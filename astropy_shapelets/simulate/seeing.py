"""The true PSF of a simulated field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import ceil, hypot, sqrt
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, import_extra

if TYPE_CHECKING:
    from galsim import GSObject, GSParams

__all__ = ["SimulatedPSF"]

Pair = tuple[float, float]
# In pixels. A wider PSF overflows the largest stamp that is drawn.
MAX_FWHM = 50.0


@dataclass(frozen=True)
class SimulatedPSF:
    """An elliptical Moffat PSF, constant or varying across the field.

    Parameters
    ----------
    fwhm : float or callable
        In pixels, before the pixel response, or a function of ``(x, y)``.
    shear : (float, float) or callable
        The ``(g1, g2)`` that makes it elliptical, or a function of ``(x, y)``.
    index : float
        The profile falls as ``r**(-2 * index)``. At least 2.
    """

    fwhm: float | Callable[[float, float], float] = 3.5
    shear: Pair | Callable[[float, float], Pair] = (0.03, -0.02)
    index: float = 3.5

    @property
    def is_constant(self) -> bool:
        """Whether the PSF is the same everywhere."""
        return not (callable(self.fwhm) or callable(self.shear))

    def parameters(self, x: float, y: float) -> tuple[float, float, float]:
        """Return ``(fwhm, g1, g2)`` at a position."""
        fwhm = self.fwhm(x, y) if callable(self.fwhm) else self.fwhm
        g1, g2 = self.shear(x, y) if callable(self.shear) else self.shear
        if not (0.2 <= fwhm <= MAX_FWHM and hypot(g1, g2) < 1 and self.index >= 2):
            raise InputError(
                f"the PSF has FWHM {fwhm}, shear ({g1}, {g2}) and index {self.index}; "
                f"give a FWHM from 0.2 to {MAX_FWHM:g} pixels, a shear below 1 and "
                "an index of 2 or more"
            )
        return float(fwhm), float(g1), float(g2)

    def profile(self, x: float = 0.0, y: float = 0.0) -> "GSObject":
        """Return the GalSim profile at a position, in pixels, without the pixel."""
        fwhm, g1, g2 = self.parameters(x, y)
        return transformed(_unit_moffat(self.index), stretch(fwhm, g1, g2))

    def radius(self, x: float, y: float, lost: float) -> float:
        """Return the radius that holds all but a fraction ``lost`` of the light."""
        core = self.parameters(x, y)[0] / (2 * sqrt(2 ** (1 / self.index) - 1))
        return core * sqrt(lost ** (1 / (1 - self.index)) - 1)

    def image(
        self, x: float = 0.0, y: float = 0.0, *, oversampling: int = 1
    ) -> np.ndarray:
        """Draw the PSF at a position: centred, with the pixel response, summing to 1.

        With ``oversampling`` the same function is sampled that many times per pixel.
        """
        galsim = import_extra("galsim", "simulate")
        size = 2 * ceil(oversampling * (self.radius(x, y, 1e-4) + 2)) + 1
        seen = galsim.Convolve(self.profile(x, y), galsim.Pixel(1.0))
        image = seen.drawImage(
            nx=size, ny=size, scale=1 / oversampling, method="no_pixel", dtype=float
        ).array
        return image / image.sum()


def stretch(size: float, g1: float, g2: float) -> np.ndarray:
    """Return the matrix that dilates by ``size`` and shears without changing area."""
    factor = size / sqrt(1 - g1 * g1 - g2 * g2)
    return factor * np.array([[1 + g1, g2], [g2, 1 - g1]])


def transformed(profile: "GSObject", matrix: np.ndarray) -> "GSObject":
    """Map a GalSim profile through a matrix, keeping its flux."""
    (a, b), (c, d) = matrix
    galsim = import_extra("galsim", "simulate")
    return galsim.Transform(profile, matrix, flux_ratio=1 / (a * d - b * c))


@cache
def accuracy() -> "GSParams":
    """Return GalSim settings under which the stamp alone sets the size of the FFT."""
    return import_extra("galsim", "simulate").GSParams(
        minimum_fft_size=16,
        folding_threshold=0.05,
        stepk_minimum_hlr=2,
        maxk_threshold=1e-4,
    )


@cache
def _unit_moffat(index: float) -> "GSObject":
    galsim = import_extra("galsim", "simulate")
    return galsim.Moffat(index, fwhm=1.0, gsparams=accuracy())

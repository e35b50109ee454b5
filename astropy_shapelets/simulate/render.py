"""Lens a population and draw it with GalSim, free of noise."""

from collections.abc import Callable
from functools import cache
from math import ceil, hypot
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from ..errors import InputError, import_extra
from .population import checked_shape
from .seeing import Pair, SimulatedPSF, accuracy, stretch, transformed

if TYPE_CHECKING:
    from galsim import GSObject

__all__ = ["render_population"]

Shear = Pair | Callable[[np.ndarray, np.ndarray], tuple]

# The Sersic index, and the reach in half-light radii, where a bulge is truncated.
_PROFILES = {"exponential": (1, 5.0), "devaucouleurs": (4, 5.0)}
# A stamp may miss this much of the PSF's light: a fraction, and in electrons.
_LOST_FRACTION, _LOST_FLUX = 2e-3, 10.0
# In pixels. It bounds the time and memory of one source's FFT.
_MAX_STAMP = 1024


def render_population(
    population: Table,
    shape: tuple[int, int],
    *,
    psf: SimulatedPSF | None = None,
    shear: Shear = (0.0, 0.0),
    shear_positions: bool = False,
    rotate: bool = False,
) -> tuple[np.ndarray, Table]:
    """Draw a population under a shear and a PSF, with no sky and no noise.

    Parameters
    ----------
    population : `~astropy.table.Table`
        From `draw_population`; edit it freely.
    shape : (int, int)
        The image's ``(ny, nx)``.
    psf : `SimulatedPSF`, optional
        By default that class's own.
    shear : (float, float) or callable
        The reduced shear in pixel axes, or a function that takes arrays ``(x, y)``
        and returns ``(g1, g2)``. It preserves area and flux, and spares the stars.
    shear_positions : bool
        Also shear the galaxies' positions about the image's centre, as a real lens
        does to blends. The shear must be constant.
    rotate : bool
        Turn every galaxy by 90 degrees before lensing. The twin field that results
        cancels the shape noise of the first.

    Returns
    -------
    image : `~numpy.ndarray`
        Electrons per pixel.
    truth : `~astropy.table.Table`
        The population as drawn, with the shear of each source in ``g1``, ``g2``.
    """
    shape = checked_shape(shape)
    psf = SimulatedPSF() if psf is None else psf
    truth = _lens(population, shape, shear, shear_positions)
    if rotate:
        truth["e1"] *= -1
        truth["e2"] *= -1
    image = np.zeros(shape)
    constant = psf.profile() if psf.is_constant else None
    names = ("x", "y", "flux", "kind", "half_light_radius", "e1", "e2", "g1", "g2")
    for x, y, flux, kind, radius, e1, e2, g1, g2 in truth.iterrows(*names):
        profile = psf.profile(x, y) if constant is None else constant
        lost = _LOST_FLUX / max(abs(flux), _LOST_FLUX / _LOST_FRACTION)
        reach = psf.radius(x, y, lost)
        if kind != "star":
            matrix = stretch(1.0, g1, g2) @ stretch(radius, e1, e2)
            galaxy = transformed(_unit_galaxy(kind), matrix)
            profile = import_extra("galsim", "simulate").Convolve(galaxy, profile)
            major = max(np.hypot(*stretch(radius, e1, e2)))
            reach = hypot(reach, _PROFILES[kind][1] * major)
        _add_stamp(image, profile, x, y, flux, reach)
    return image, truth


def _lens(
    population: Table, shape: tuple[int, int], shear: Shear, shear_positions: bool
) -> Table:
    """Copy the population, adding each source's shear and moving it if asked."""
    truth = Table(population, copy=True)
    unknown = set(truth["kind"].tolist()) - {"star", *_PROFILES}
    if unknown:
        raise InputError(
            f"cannot draw kind {sorted(unknown)}; use 'star' or one of {[*_PROFILES]}"
        )
    x, y = np.array(truth["x"], float), np.array(truth["y"], float)
    is_galaxy = np.asarray(truth["kind"] != "star", bool)
    g1, g2 = shear(x, y) if callable(shear) else shear
    truth["g1"], truth["g2"] = (
        np.where(is_galaxy, g1, 0.0),
        np.where(is_galaxy, g2, 0.0),
    )
    for name, first, second in [("shear", "g1", "g2"), ("shape", "e1", "e2")]:
        largest = np.max(np.hypot(truth[first], truth[second]), initial=0)
        if not largest < 1:
            raise InputError(f"a galaxy's {name} is {largest:.3g}; keep it below 1")
    if shear_positions:
        if callable(shear):
            raise InputError(
                "shear_positions needs a constant shear; a function of position does "
                "not say how far a source moves"
            )
        centre = (np.array(shape[::-1])[:, None] - 1) / 2
        moved = centre + stretch(1.0, g1, g2) @ (np.array([x, y]) - centre)
        truth["x"], truth["y"] = np.where(is_galaxy, moved, [x, y])
    return truth


@cache
def _unit_galaxy(kind: str) -> "GSObject":
    """Return a profile of unit flux and radius, so GalSim tabulates it only once."""
    galsim = import_extra("galsim", "simulate")
    index, reach = _PROFILES[kind]
    if index == 1:
        return galsim.Exponential(half_light_radius=1.0, gsparams=accuracy())
    return galsim.Sersic(index, half_light_radius=1, trunc=reach, gsparams=accuracy())


def _add_stamp(
    image: np.ndarray,
    profile: "GSObject",
    x: float,
    y: float,
    flux: float,
    reach: float,
) -> None:
    size = min(2 * ceil(reach) + 4, _MAX_STAMP)
    x0, y0 = round(x) - size // 2, round(y) - size // 2
    left, right = max(x0, 0), min(x0 + size, image.shape[1])
    bottom, top = max(y0, 0), min(y0 + size, image.shape[0])
    if left >= right or bottom >= top:
        return
    offset = (x - x0 - (size - 1) / 2, y - y0 - (size - 1) / 2)
    stamp = profile.drawImage(
        nx=size, ny=size, scale=1.0, offset=offset, method="fft", dtype=float
    ).array
    part = stamp[bottom - y0 : top - y0, left - x0 : right - x0]
    image[bottom:top, left:right] += flux * part

"""Lens a population and draw it with GalSim, free of noise."""

from collections.abc import Callable

import numpy as np
from astropy.table import Table

from ..errors import InputError
from .population import checked_shape
from .seeing import Pair, SimulatedPSF, stretch
from .stamps import KINDS, Components, draw_components

__all__ = ["render_population"]

Shear = Pair | Callable[[np.ndarray, np.ndarray], tuple]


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

    Examples
    --------
    >>> from astropy_shapelets import draw_population, render_population
    >>> population = draw_population((200, 200), seed=1, margin=-40)
    >>> image, truth = render_population(population, (200, 200), shear=(0.05, 0))
    >>> print(f"{image.sum() / truth['flux'].sum():.3f}")
    1.000
    """
    shape = checked_shape(shape)
    psf = SimulatedPSF() if psf is None else psf
    truth = _lens(population, shape, shear, shear_positions)
    if rotate:
        truth["e1"] *= -1
        truth["e2"] *= -1
    x, y, flux = (np.asarray(truth[name], float) for name in ("x", "y", "flux"))
    intrinsic = stretch(truth["half_light_radius"], truth["e1"], truth["e2"])
    matrix = stretch(1.0, truth["g1"], truth["g2"]) @ intrinsic
    extent = np.linalg.norm(intrinsic, 2, (1, 2))
    parts = Components(x, y, flux, np.asarray(truth["kind"], str), matrix, extent)
    return draw_components(parts, shape, psf), truth


def check_sources(sources: Table, ellipticities: dict[str, str]) -> None:
    """Refuse unknown kinds, and ellipticities of 1, given their names and prefixes."""
    if unknown := set(sources["kind"].tolist()) - set(KINDS):
        raise InputError(f"cannot draw kind {sorted(unknown)}; use one of {[*KINDS]}")
    for name, prefix in ellipticities.items():
        modulus = np.hypot(sources[f"{prefix}1"], sources[f"{prefix}2"])
        if not (largest := np.max(modulus, initial=0)) < 1:
            raise InputError(f"a galaxy's {name} is {largest:.3g}; keep it below 1")


def _lens(
    population: Table, shape: tuple[int, int], shear: Shear, shear_positions: bool
) -> Table:
    """Copy the population, adding each source's shear and moving it if asked."""
    truth = Table(population, copy=True)
    x, y = np.array(truth["x"], float), np.array(truth["y"], float)
    is_galaxy = np.asarray(truth["kind"] != "star", bool)
    g1, g2 = shear(x, y) if callable(shear) else shear
    truth["g1"], truth["g2"] = (
        np.where(is_galaxy, g1, 0.0),
        np.where(is_galaxy, g2, 0.0),
    )
    check_sources(truth, {"shear": "g", "shape": "e"})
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

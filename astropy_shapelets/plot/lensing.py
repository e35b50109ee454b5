"""Pictures of shear maps, profiles and mass maps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..lensing.maps import ShearMap, kaiser_squires
from .canvas import (
    BLUE,
    GREY,
    RED,
    add_colorbar,
    draw_whiskers,
    get_axes,
    largest,
    show_signed,
    typical_largest,
)

if TYPE_CHECKING:
    from astropy.table import QTable
    from matplotlib.axes import Axes

    from .canvas import AxesLike


def plot_shear_map(shear_map: ShearMap, *, ax: Axes | None = None) -> Axes:
    """Draw a stick in each cell, along the direction of stretch.

    Sticks that are within two sigma of zero are grey.

    Parameters
    ----------
    shear_map : `~astropy_shapelets.ShearMap`
        From `~astropy_shapelets.shear_map`.
    ax : `~matplotlib.axes.Axes`, optional
        By default, new axes.

    Returns
    -------
    ax : `~matplotlib.axes.Axes`
    """
    xs, ys = _edges(shear_map)
    (ax,) = get_axes(ax, 1)
    x, y = np.meshgrid((xs[1:] + xs[:-1]) / 2, (ys[1:] + ys[:-1]) / 2)
    g = shear_map.g1 + 1j * shear_map.g2
    sigmas = np.hypot(shear_map.g1 / shear_map.g1_err, shear_map.g2 / shear_map.g2_err)
    draw_whiskers(
        ax,
        x,
        y,
        g,
        length=min(xs[1] - xs[0], 0.15 * np.ptp(xs)),
        unit=typical_largest(g),
        name="|g|",
        color=np.where(sigmas[np.isfinite(g)] > 2, "k", GREY).tolist() or "k",
    )
    _label_map(ax, shear_map)
    ax.set_title("Shear", loc="left")
    return ax


def plot_mass_maps(shear_map: ShearMap, *, axes: AxesLike = None) -> np.ndarray:
    """Draw the Kaiser-Squires E and B maps on one colour scale.

    Believe only those features of the E map that exceed all in the B map.

    Parameters
    ----------
    shear_map : `~astropy_shapelets.ShearMap`
        From `~astropy_shapelets.shear_map`, best with ``smoothing``.
    axes : sequence of two `~matplotlib.axes.Axes`, optional
        By default, new axes.

    Returns
    -------
    axes : `~numpy.ndarray` of `~matplotlib.axes.Axes`
    """
    _edges(shear_map)
    modes = kaiser_squires(shear_map.g1, shear_map.g2)
    axes = get_axes(axes, 2)
    titles = "E mode: mass", "B mode: noise"
    for ax, kappa, title in zip(axes, modes, titles, strict=True):
        show_convergence(ax, shear_map, kappa, largest(modes))
        ax.set_title(title)
    return axes


def show_convergence(
    ax: Axes, shear_map: ShearMap, kappa: np.ndarray, limit: float
) -> None:
    """Show values on a map's grid, greying the cells that have no shear."""
    xs, ys = _edges(shear_map)
    seen = np.where(np.isfinite(shear_map.g1), kappa, np.nan)
    image = show_signed(ax, seen, limit, extent=(xs[0], xs[-1], ys[0], ys[-1]))
    add_colorbar(image, ax, r"$\kappa$ - mean")
    _label_map(ax, shear_map)


def plot_shear_profile(profile: QTable, *, ax: Axes | None = None) -> Axes:
    """Draw the tangential and cross shear against radius.

    Parameters
    ----------
    profile : `~astropy.table.QTable`
        From `~astropy_shapelets.shear_profile`.
    ax : `~matplotlib.axes.Axes`, optional
        By default, new axes.

    Returns
    -------
    ax : `~matplotlib.axes.Axes`
    """
    if "g_t" not in getattr(profile, "colnames", ()):
        raise InputError("this picture needs the table that shear_profile returns")
    (ax,) = get_axes(ax, 1)
    rows = profile[np.isfinite(profile["g_t"])]
    radius = np.array(rows["radius"])
    ax.axhline(0, color=GREY, linewidth=0.8)
    for name, label, shift, style in [
        ("g_t", "tangential", 1.0, {"fmt": "o", "color": BLUE}),
        ("g_x", "cross", 1.02, {"fmt": "x", "color": RED}),
    ]:
        values, errors = np.array(rows[name]), np.array(rows[f"{name}_err"])
        ax.errorbar(radius * shift, values, errors, label=label, capsize=2, **style)
    unit = profile["radius"].unit or "pixels"
    ax.set(xlabel=f"radius ({unit})", ylabel="reduced shear", title="Shear profile")
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def _edges(shear_map: ShearMap) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(shear_map, ShearMap):
        raise InputError(
            f"this picture needs a ShearMap, not a {type(shear_map).__name__}; make "
            "one with shear_map(table)"
        )
    return np.array(shear_map.x_edges), np.array(shear_map.y_edges)


def _label_map(ax: Axes, shear_map: ShearMap) -> None:
    xs, ys = _edges(shear_map)
    on_sky = shear_map.wcs is not None
    ax.set(
        xlim=xs[[0, -1]],
        ylim=ys[[0, -1]],
        xlabel="west (arcmin)" if on_sky else "x (pixels)",
        ylabel="north (arcmin)" if on_sky else "y (pixels)",
    )

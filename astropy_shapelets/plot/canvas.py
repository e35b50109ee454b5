"""Axes, colour bars and whiskers, shared by all the pictures."""

from typing import Any

import numpy as np

from ..errors import InputError, import_extra

DIVERGING = "RdBu_r"
BLUE, RED, GREY = "#1f5fa8", "#d1495b", "0.55"


def get_axes(axes: Any, count: int, size: tuple[float, float] = (4.8, 4.0)) -> Any:
    """Return ``count`` axes in an array: the caller's, or new ones of this size."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figsize = count * size[0], size[1]
        axes = pyplot.subplots(1, count, figsize=figsize, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != count:
        raise InputError(f"this picture needs {count} axes, not {len(axes)}")
    return axes


def add_colorbar(artist: Any, ax: Any, label: str = "") -> None:
    """Put a colour bar beside the axes."""
    ax.figure.colorbar(artist, ax=ax, fraction=0.046, pad=0.03, label=label)


def largest(values: Any) -> float:
    """Return the greatest finite modulus, or 1 if there is none above zero."""
    values = np.abs(values)
    return float(np.max(values[np.isfinite(values)], initial=0)) or 1.0


def typical_largest(values: Any) -> float:
    """Return a modulus that only a few outliers exceed, or 1 if there is none."""
    values = np.abs(values)[np.isfinite(values)]
    return largest(np.percentile(values, 95) if values.size else 0)


def show_signed(ax: Any, image: Any, limit: float | None = None, **style: Any) -> Any:
    """Show an image in red where positive, blue where negative and grey where NaN."""
    colours = import_extra("matplotlib", "plot").colormaps[DIVERGING]
    limit = limit or largest(image)
    return ax.imshow(
        image,
        origin="lower",
        interpolation="nearest",
        cmap=colours.with_extremes(bad="0.8"),
        vmin=-limit,
        vmax=limit,
        **style,
    )


def draw_whiskers(
    ax: Any,
    x: np.ndarray,
    y: np.ndarray,
    g: np.ndarray,
    *,
    length: float,
    unit: float,
    name: str,
    color: Any = "k",
) -> None:
    """Draw sticks along the long axes of ``g1 + i g2``, with a key above the axes.

    A shear of ``unit`` is ``length`` long, in data coordinates.
    """
    good = np.isfinite(g)
    stick = np.abs(g[good]) * np.exp(0.5j * np.angle(g[good]))
    sticks = ax.quiver(
        x[good],
        y[good],
        stick.real,
        stick.imag,
        angles="xy",
        scale_units="xy",
        scale=unit / length,
        pivot="middle",
        headwidth=1,
        headlength=0,
        headaxislength=0,
        width=0.005,
        minlength=0.5,
        color=color,
    )
    key = float(f"{unit:.1g}")
    ax.quiverkey(sticks, 0.88, 1.035, key, f"{name} = {key:g}", labelpos="W", color="k")
    ax.set_aspect("equal")

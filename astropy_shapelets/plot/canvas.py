"""Axes, colour bars and whiskers, shared by all the pictures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.image import AxesImage

    AxesLike = Axes | Sequence[Axes] | np.ndarray | None

# Red against blue can be told apart with the common kinds of colour blindness.
DIVERGING = "RdBu_r"
BLUE, RED, GREY = "#1f5fa8", "#d1495b", "0.55"


def get_axes(
    axes: AxesLike, count: int, size: tuple[float, float] = (4.8, 4.0)
) -> np.ndarray:
    """Return ``count`` axes in an array: the caller's, or new ones of this size."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figsize = count * size[0], size[1]
        axes = pyplot.subplots(1, count, figsize=figsize, layout="constrained")[1]
    axes = np.array(axes, object).ravel()
    if len(axes) != count:
        raise InputError(f"this picture needs {count} axes, not {len(axes)}")
    return axes


def add_colorbar(artist: ScalarMappable, ax: Axes, label: str = "") -> Colorbar:
    """Put a colour bar beside the axes."""
    return ax.figure.colorbar(artist, ax=ax, fraction=0.046, pad=0.03, label=label)


def largest(values: ArrayLike) -> float:
    """Return the greatest finite modulus, or 1 if there is none above zero."""
    values = np.abs(values)
    return float(np.max(values[np.isfinite(values)], initial=0)) or 1.0


def typical_largest(values: ArrayLike) -> float:
    """Return a modulus that only a few outliers exceed, or 1 if there is none."""
    values = np.abs(values)[np.isfinite(values)]
    return largest(np.percentile(values, 95) if values.size else 0)


def show_signed(
    ax: Axes, image: np.ndarray, limit: float | None = None, **style: Any
) -> AxesImage:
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
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    g: np.ndarray,
    *,
    length: float,
    unit: float,
    name: str,
    color: str | list[str] = "k",
) -> None:
    """Draw sticks along the long axes of ``g1 + i g2``, with a key above the axes.

    A shear of ``unit`` is ``length`` long, in data coordinates.
    """
    good = np.isfinite(g)
    stick = np.abs(g[good]) * np.exp(0.5j * np.angle(g[good]))
    ax.quiver(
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
    _add_key(ax, f"{name} = {key:g}", length * key / unit)
    ax.set_aspect("equal")


def _add_key(ax: Axes, label: str, length: float) -> None:
    """Put a labelled stick above the axes, ending at their right edge."""
    boxes, lines = (
        import_extra(f"matplotlib.{name}", "plot") for name in ("offsetbox", "lines")
    )
    stick = boxes.AuxTransformBox(ax.transData)
    stick.add_artist(
        lines.Line2D([0, length], [0, 0], color="k", solid_capstyle="butt")
    )
    text = boxes.TextArea(label, textprops={"size": "small"})
    row = boxes.HPacker(children=[text, stick], align="center", pad=0, sep=4)
    place = {"bbox_to_anchor": (1, 1.01), "bbox_transform": ax.transAxes}
    ax.add_artist(
        boxes.AnchoredOffsetbox(
            "lower right", child=row, pad=0, borderpad=0, frameon=False, **place
        )
    )

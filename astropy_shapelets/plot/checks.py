"""Panels of the summary page that show the checks, and the PSF's error."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..checks.psf_error import LOCAL_TOLERANCE
from ..imaging.regions import CellMap
from ..imaging.tiles import Tile
from .canvas import BLUE, DIVERGING, GREY, RED, add_colorbar, draw_whiskers

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes

    from ..checks.review import Review

# A bar ends at so many times its limit, so that one failure does not flatten the rest.
_LONGEST = 2.0


def draw_checks(ax: Axes, checks: Table) -> None:
    """Draw each check as a bar: its size over its limit, the worst of each name."""
    ratios: dict[str, float] = {}
    for name, value, limit in checks.iterrows("name", "value", "limit"):
        ratios[name] = np.fmax(ratios.get(name, np.nan), abs(value) / (limit or 1))
    ratio = np.array(list(ratios.values()))
    colours = [RED if value > 1 else BLUE for value in ratio]
    bars = ax.barh(list(ratios), np.nan_to_num(ratio).clip(0, _LONGEST), color=colours)
    labels = ["not tested" if np.isnan(value) else f"{value:.2f}" for value in ratio]
    ax.bar_label(bars, labels, padding=2, fontsize="x-small")
    ax.axvline(1, color="k", linewidth=0.8)
    ax.tick_params("y", labelsize="small")
    ax.invert_yaxis()
    ax.set(xlim=(0, 1.1 * _LONGEST), xlabel="|value| / limit", title="Checks")


def draw_size_error(ax: Axes, review: Review) -> None:
    """Draw the multiplicative bias that each star implies, over the map of them."""
    assert review.error is not None and review.stars is not None
    limit = 2 * LOCAL_TOLERANCE[0]
    style = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    local = review.error.local[0]
    image = ax.imshow(local.values, origin="lower", extent=_extent(local), **style)  # type: ignore[arg-type]
    bias = review.stars.error[:, 0] * review.error.to_bias[0]
    ax.scatter(*review.stars.position.T, s=22, c=bias, edgecolors=GREY, **style)  # type: ignore[arg-type, misc]
    add_colorbar(image, ax).ax.tick_params(labelsize="small")
    ax.set_title("Bias m from PSF size")
    _frame(ax, review)


def draw_shape_error(ax: Axes, review: Review) -> None:
    """Draw the additive bias that each star implies."""
    assert review.error is not None and review.stars is not None
    bias = (review.stars.error * review.error.to_bias)[:, 1:] @ [1, 1j]
    x, y = review.stars.position.T
    length = 0.05 * max(review.field.shape)
    draw_whiskers(ax, x, y, bias, length=length, unit=LOCAL_TOLERANCE[1], name="|c|")
    ax.set_title("Bias from shape", loc="left")
    _frame(ax, review)


def draw_seams(ax: Axes, review: Review) -> None:
    """Outline the PSF's regions, and hatch where sources were given no weight."""
    regions = review.field.regions
    numbers = regions.numbers
    outlines = [numbers.holding(numbers.values == n) for n in np.unique(numbers.values)]
    for area in outlines[1:]:
        ax.contour(area.values, [0.5], colors="k", linewidths=1, **_grid(area))  # type: ignore[arg-type]
    for lost in (regions.doubtful, review.wrong):
        if lost is not None and lost.values.any():
            style = {"colors": "none", "hatches": ["///"], **_grid(lost)}
            ax.contourf(lost.values, [0.5, 1.5], **style)  # type: ignore[arg-type]


def _frame(ax: Axes, review: Review) -> None:
    draw_seams(ax, review)
    box = Tile.whole(review.field.shape).box
    x, y = (
        f"{name} {-start:+d} (pixels)" if start else f"{name} (pixels)"
        for name, start in zip("xy", review.field.origin, strict=True)
    )
    ax.set(xlim=box[:2], ylim=box[2:], xlabel=x, ylabel=y)


def _extent(cells: CellMap) -> tuple[float, float, float, float]:
    return Tile.whole(tuple(cells.step * n for n in cells.values.shape)).box


def _grid(cells: CellMap) -> dict[str, object]:
    return {"origin": "lower", "extent": _extent(cells)}

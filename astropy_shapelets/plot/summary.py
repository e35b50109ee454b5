"""One page from which to judge a run of the pipeline."""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ShapeletsWarning, import_extra
from ..imaging.statistics import sky_level_and_sigma
from ..imaging.tiles import Tile
from ..lensing.maps import shear_map
from ..lensing.mean import mean_shear
from ..models.kernel.adapter import as_kernel
from ..psf.varying import VaryingShapeletPSF
from ..shear.flags import ShearFlag
from .canvas import BLUE, GREY, RED, largest
from .checks import draw_checks, draw_seams, draw_shape_error, draw_size_error
from .lensing import plot_shear_map
from .models import show_light
from .psf import plot_psf_residuals, plot_psf_whiskers, plot_stellar_locus

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._typing import Measurement

# A panel can show no more pixels or points, and the heading no more warnings.
_PREVIEW_SIDE, _MOST_POINTS, _MOST_LINES = 1024, 20_000, 10
# Orange stands out from both the grey sky and the blue stars.
_MASK_COLOUR = "#f4a300"


def plot_summary(measurement: Measurement, *, figure: Figure | None = None) -> Figure:
    """Draw the result, its warnings, and the checks that show whether to trust it.

    Beneath each panel is a line that says what a good run looks like.

    Parameters
    ----------
    measurement : `~astropy_shapelets.Measurement`
        From `~astropy_shapelets.measure_image`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure, best about 17 by 14 inches. By default a new one, which pyplot
        does not manage: use its ``savefig``.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
        The figure that was drawn on.

    Examples
    --------
    >>> from astropy_shapelets import measure_image, simulate_field
    >>> from astropy_shapelets.plot import plot_summary
    >>> field = simulate_field((600, 600), seed=1, star_density=15)
    >>> plot_summary(measure_image(field.data)).savefig("summary.png")
    """
    if figure is None:
        figures = import_extra("matplotlib.figure", "plot")
        figure = figures.Figure(figsize=(17, 14))
    lines = _warning_lines(measurement.warnings)
    # An automatic layout shrinks square panels to make room for the longest labels.
    figure.set_layout_engine("none")
    top = 0.895 - 0.0115 * len(lines)
    edges = {"left": 0.05, "right": 0.955, "bottom": 0.075, "top": top}
    grid = figure.add_gridspec(3, 4, wspace=0.45, hspace=0.48, **edges)
    _write_heading(figure.add_axes((0.02, top, 0.96, 0.99 - top)), measurement, lines)
    panels = [_sky, _locus, _whiskers, _residuals, _sizes, _flags, _quarters, _map]
    panels += [_size_error, _shape_error, _checks]
    for place, draw in enumerate(panels):
        row, column = divmod(place, 4)
        span = slice(column, None if draw is _checks else column + 1)
        ax = figure.add_subplot(grid[row, span])
        hint = draw(ax, measurement)
        if ax.get_aspect() == "auto" and draw is not _checks:
            ax.set_box_aspect(1)
        ax.annotate(
            textwrap.fill(hint, 54),
            (0.5, 0),
            xycoords=("axes fraction", ax.xaxis.label),
            xytext=(0, -4),
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="top",
            fontsize="small",
            fontstyle="italic",
            color="0.3",
        )
    return figure


def _warning_lines(messages: tuple[str, ...]) -> list[str]:
    lines = [
        line for text in messages for line in textwrap.wrap(f"Warning: {text}", 180)
    ]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["... and more: see the table's meta['warnings']"]
    return lines


def _write_heading(ax: Axes, measurement: Measurement, doubts: list[str]) -> None:
    meta, shear = measurement.catalog.meta, measurement.shear
    result = "No shear measured" if np.isnan(shear.g1) else str(shear)
    stars = meta["n_stars"]
    facts = [
        f"{meta['method']} estimator",
        f"{meta['frame']} axes",
        f"{shear.n_sources} of {len(measurement.catalog)} sources carry weight",
        f"PSF FWHM {meta['psf_fwhm']:.2f} px, "
        + (f"from {stars} stars" if stars else "supplied"),
        f"beta {meta['beta']:.2f} px",
    ]
    if used := [each["used"] for each in meta.get("exposures", ())]:
        facts.append(
            f"{sum(used)} of {len(used)} exposures, of which the first is drawn"
        )
    else:
        facts.append(
            f"sky rms {meta['noise_rms']:.3g}, "
            f"neighbouring pixels correlated by {meta['noise_correlation']:z.2f}"
        )
    removed = [f"{n:g} {kind}" for kind, n in meta.get("artefacts", {}).items() if n]
    ax.set_axis_off()
    colour = RED if doubts else BLUE
    rows: list[tuple[str, int, dict[str, Any]]] = [
        (result.replace("+-", "±"), 4, {"fontsize": "xx-large", "fontweight": "bold"}),
        ("   |   ".join(facts), 30, {}),
        ("Removed: " + (", ".join(removed).replace("_", " ") or "nothing"), 45, {}),
        ("\n".join(doubts) or "No warnings", 63, {"color": colour}),
    ]
    for text, drop, style in rows:
        ax.annotate(
            text,
            (0, 1),
            xycoords="axes fraction",
            xytext=(0, -drop),
            textcoords="offset points",
            verticalalignment="top",
            parse_math=False,
            in_layout=False,
            **style,
        )


def _has_stars(measurement: Measurement) -> bool:
    return getattr(measurement._exposure.psf, "stars", None) is not None


def _leave_blank(ax: Axes, title: str, message: str) -> str:
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[], title=title)
    return ""


def _sky(ax: Axes, measurement: Measurement) -> str:
    from matplotlib.colors import ListedColormap

    exposure = measurement._exposure
    ny, nx = exposure.shape
    step = slice(None, None, -(-max(ny, nx) // _PREVIEW_SIDE))
    data, _, bad = exposure.read((step, step))
    rms = sky_level_and_sigma(data[~bad])[1] or largest(data) / 100
    style: dict[str, Any] = {"origin": "lower", "extent": Tile.whole((ny, nx)).box}
    ax.imshow(data, cmap="gray_r", vmin=-rms, vmax=3 * rms, **style)
    masked = np.ma.masked_equal(bad, False)
    ax.imshow(masked, cmap=ListedColormap([_MASK_COLOUR]), **style)
    if exposure.mask_record is not None:
        # Single pixels would be lost in the reduced picture.
        spots = exposure.mask_record.artefacts.spots
        ax.scatter(spots.x, spots.y, s=2, c=_MASK_COLOUR, linewidths=0)
    if (stars := getattr(measurement._exposure.psf, "stars", None)) is not None:
        rejected = ~np.isin(stars["reason"], ["", "faint", "extended", "surplus"])
        for rows, colour in ((stars["used"], BLUE), (rejected, RED)):
            x, y = stars["x"][rows], stars["y"][rows]
            ax.scatter(x, y, s=60, facecolors="none", edgecolors=colour)
    if "exposures" not in measurement.catalog.meta:
        draw_seams(ax, measurement._review)
    ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
    ax.set_title(f"Image less sky, {bad.mean():.1%} masked")
    return (
        "The sky should be flat, and defects masked (orange). Stars are used (blue) or "
        "rejected (red); the rejected should not gather."
    )


def _locus(ax: Axes, measurement: Measurement) -> str:
    if _has_stars(measurement):
        plot_stellar_locus(measurement._exposure.psf, ax=ax)
        return "The stars used should form one narrow, level band beneath the galaxies."
    transfer = as_kernel(measurement._exposure.psf).transfer()
    (x,), (y,) = transfer.sample_positions(1)
    image = transfer.image(x, y, 2 * int(3 * transfer.fwhm) + 3)
    show_light(ax, image, largest(image), "Supplied PSF")
    ax.set_xlabel("pixels")
    return "This should look like the image's stars, at the same pixel scale."


def _whiskers(ax: Axes, measurement: Measurement) -> str:
    plot_psf_whiskers(measurement._exposure.psf, ax=ax)
    if _has_stars(measurement):
        return "The model (grey) should follow the stars (blue)."
    return "The shear map should not resemble this."


def _residuals(ax: Axes, measurement: Measurement) -> str:
    psf = measurement._exposure.psf
    if not isinstance(psf, VaryingShapeletPSF) or psf.stars is None:
        return _leave_blank(ax, "Stars - model", "The PSF was supplied,\nnot fitted")
    plot_psf_residuals(psf, ax=ax)
    return "Sticks and colours should be random, with no pattern across the field."


def _size_error(ax: Axes, measurement: Measurement) -> str:
    if measurement._review.error is None:
        return _leave_blank(ax, "Bias m from PSF size", "No star was checked")
    draw_size_error(ax, measurement._review)
    return "All should be pale. Lines are seams; hatched areas have no weight."


def _shape_error(ax: Axes, measurement: Measurement) -> str:
    if measurement._review.error is None:
        return _leave_blank(ax, "Bias from shape", "No star was checked")
    draw_shape_error(ax, measurement._review)
    return "Neighbouring stars' sticks should not line up."


def _checks(ax: Axes, measurement: Measurement) -> str:
    if not len(checks := measurement.checks):
        return _leave_blank(ax, "Checks", "The checks were turned off")
    draw_checks(ax, checks)
    # The checks' names are longer than the gap between panels.
    box = ax.get_position()
    ax.set_position(box.shrunk(0.93, 1).anchored("E", box))
    return "Every bar should end short of the line."


def _sizes(ax: Axes, measurement: Measurement) -> str:
    table = measurement.catalog
    table = table[(table["snr"] > 0) & (table["size"] != 0)]
    if not len(table):
        return _leave_blank(ax, "Size after deconvolution", "No source was measured")
    table = table[:: -(-len(table) // _MOST_POINTS)]
    weighted = (table["e1"] != 0) | (table["e2"] != 0)
    kinds = (weighted, BLUE, "with weight"), (~weighted, RED, "without")
    for rows, colour, label in kinds:
        ax.scatter(table["snr"][rows], table["size"][rows], s=5, c=colour, label=label)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xscale="log", ylim=(-0.7, 2), xlabel="S/N", ylabel="size (0 is a point)")
    ax.set_title("Size after deconvolution")
    ax.legend(loc="upper right", fontsize="x-small", markerscale=2)
    return "Bright stars should lie on the line. If they do not, the PSF is wrong."


def _flags(ax: Axes, measurement: Measurement) -> str:
    flags = np.array(measurement.catalog["flags"])
    counts = {"clean": np.count_nonzero(flags == 0)}
    counts |= {str(bit.name): np.count_nonzero(flags & bit) for bit in ShearFlag}
    colours = [BLUE if name in ("clean", "FILLED") else GREY for name in counts]
    ax.bar_label(ax.barh(list(counts), list(counts.values()), color=colours), padding=2)
    ax.tick_params("y", labelsize="small")
    ax.invert_yaxis()
    ax.set(xlabel="sources", title="Flags", xlim=(0, 1.2 * len(flags) + 1))
    return "Blue sources are measured. NO_PEAK is normal for those below the S/N floor."


def _quarters(ax: Axes, measurement: Measurement) -> str:
    table, mean = measurement.catalog, measurement.shear
    if np.isnan(mean.g1):
        return _leave_blank(ax, "Shear by quarter", "Too few galaxies")
    right, upper = (table[axis] > np.nanmedian(table[axis]) for axis in "xy")
    names = ["lower left", "lower right", "upper left", "upper right"]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for number, name in enumerate(names):
        with warnings.catch_warnings(action="ignore", category=ShapeletsWarning):
            part = mean_shear(table[right + 2 * upper == number])
        if np.isfinite(part.g1):
            ax.errorbar(
                part.g1, part.g2, part.g2_err, part.g1_err, "o", lw=0.8, label=name
            )
    ax.errorbar(mean.g1, mean.g2, mean.g2_err, mean.g1_err, "ks", lw=2, label="all")
    ax.set(xlabel="g1", ylabel="g2", title="Shear by quarter")
    ax.legend(fontsize="x-small")
    return (
        "Unless a lens is in the field, the quarters should agree within their errors."
    )


def _map(ax: Axes, measurement: Measurement) -> str:
    if np.isnan(measurement.shear.g1):
        return _leave_blank(ax, "Shear", "Too few galaxies")
    crowded = measurement.shear.n_sources > 10_000
    cell_size = max(measurement._exposure.shape) / 16 if crowded else None
    plot_shear_map(shear_map(measurement.catalog, cell_size=cell_size), ax=ax)
    return "Black sticks are over 2 sigma; noise alone makes about one in seven so."

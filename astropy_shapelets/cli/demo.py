"""The demo: simulate two lensed fields, measure them and compare with the truth."""

import tempfile
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable
from scipy.ndimage import gaussian_filter

from ..errors import import_extra
from ..io.results import check_output, make_folder, replace_atomically, write_figure
from ..lensing.maps import kaiser_squires, shear_map
from ..lensing.profile import shear_profile
from ..pipeline.measure import measure_image
from ..pipeline.measurement import Measurement
from ..pipeline.records import collect_warnings
from ..plot import plot_shear_map, plot_shear_profile, plot_summary
from ..plot.canvas import largest
from ..plot.lensing import show_convergence
from ..simulate.field import SimulatedField, simulate_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Several times the error of a field this size, which is measured in seconds.
_SHEAR = (0.06, -0.04)
_FIELD_SIDE, _CLUSTER_SIDE = 1280, 1792
_OBSERVATION: dict[str, Any] = {"psf_variation": 0.03, "sky_level": 300.0}
# An isothermal sphere with a core, in pixels.
_CENTRE, _EINSTEIN_RADIUS, _CORE = (950.0, 850.0), 110.0, 150.0
# In pixels: about the size of the core, so that the peak stands out of the noise.
_SMOOTHING = 130.0
_FILES = "field.fits", "field.asdf", "field.png", "cluster.png"


def run_demo(output: Path | None = None) -> None:
    """Run the demo, keeping its files in ``output`` or in a new temporary folder."""
    import_extra("galsim", "simulate")
    figures = import_extra("matplotlib.figure", "plot")
    image, result, summary, picture = _choose_paths(output)

    print(
        f"1. A {_FIELD_SIDE} x {_FIELD_SIDE} field under a constant shear", flush=True
    )
    field = simulate_field(
        (_FIELD_SIDE, _FIELD_SIDE),
        seed=1,
        shear=_SHEAR,
        shear_positions=True,
        margin=0.05 * _FIELD_SIDE,
        wcs=True,
        **_OBSERVATION,
    )
    measurement = _measure(field)
    print(f"   true shear:      g1 = {_SHEAR[0]:+.4f}, g2 = {_SHEAR[1]:+.4f}")
    print(f"   measured shear:  {measurement.shear}")
    with replace_atomically(image) as scratch:
        header = field.wcs and field.wcs.to_header()
        fits.writeto(scratch, field.data.astype(np.float32), header)
    measurement.write(result)
    write_figure(summary, plot_summary(measurement))

    print(f"2. A {_CLUSTER_SIDE} x {_CLUSTER_SIDE} field behind a cluster", flush=True)
    field = simulate_field(
        (_CLUSTER_SIDE, _CLUSTER_SIDE), seed=2, shear=_cluster_shear, **_OBSERVATION
    )
    table = _measure(field).catalog
    figure = figures.Figure(figsize=(15, 8), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.2)
    x, y = _draw_cluster(figure, table)
    print(f"   true centre:     x = {_CENTRE[0]:.0f}, y = {_CENTRE[1]:.0f}")
    print(f"   mass map's peak: x = {x:.0f}, y = {y:.0f}, smoothed by {_SMOOTHING:.0f}")
    write_figure(picture, figure)

    print(f"Files in {image.parent}:")
    print(f"   {image.name:17}the first image, to try with 'astropy-shapelets measure'")
    print(f"   {result.name:17}its catalogue, PSF and estimator")
    print(f"   {summary.name:17}its summary page")
    print(f"   {picture.name:17}the cluster's mass map and profile, beside the truth")


def _choose_paths(output: Path | None) -> list[Path]:
    """Return paths for the files, numbered if need be so that none is replaced."""
    folder = Path(output or tempfile.mkdtemp(prefix="astropy-shapelets-")).expanduser()
    make_folder(folder)
    paths, numbers = [folder / name for name in _FILES], count(2)
    while any(path.exists() for path in paths):
        number = next(numbers)
        paths = [folder / name.replace(".", f"-{number}.") for name in _FILES]
    return [check_output(path, overwrite=False) for path in paths]


def _measure(field: SimulatedField) -> Measurement:
    """Run the pipeline on the pixels alone: it finds the noise and the PSF itself."""
    with collect_warnings() as warnings:
        measurement = measure_image(field.data, wcs=field.wcs)
    stars, sources = measurement.catalog.meta["n_stars"], measurement.shear.n_sources
    print(f"   PSF from {stars} stars; {sources} galaxies carry weight")
    for message in warnings:
        print(f"   warning: {message}")
    return measurement


def _cluster_lens(
    x: np.ndarray, y: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cluster's convergence and complex reduced shear."""
    z = x - _CENTRE[0] + 1j * (y - _CENTRE[1])
    factor = _EINSTEIN_RADIUS / 2 / (abs(z) ** 2 + _CORE**2) ** 1.5
    kappa = factor * (abs(z) ** 2 + 2 * _CORE**2)
    return kappa, -factor * z**2 / (1 - kappa)


def _cluster_shear(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    g = _cluster_lens(x, y)[1]
    return g.real, g.imag


def _draw_cluster(figure: "Figure", table: QTable) -> tuple[float, float]:
    """Draw what was recovered beside the truth, and return the peak's position."""
    figure.supxlabel(
        "The inversion takes the reduced shear for the shear, so a strong peak comes "
        "out high. The profile makes no such approximation.",
        fontsize="medium",
    )
    axes = figure.subplot_mosaic("TEB;SPP")
    grid = shear_map(table, smoothing=_SMOOTHING, cell_size=_SMOOTHING / 3)
    x, y = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in (grid.x_edges, grid.y_edges)))
    truth = gaussian_filter(_cluster_lens(x, y)[0], _SMOOTHING / (x[0, 1] - x[0, 0]))
    kappa_e, kappa_b = kaiser_squires(grid.g1, grid.g2)
    for name, kappa, title in [
        ("T", truth - truth.mean(), "True mass, smoothed"),
        ("E", kappa_e, "Recovered mass (E mode)"),
        ("B", kappa_b, "Null test (B mode)"),
    ]:
        show_convergence(axes[name], grid, kappa, largest(kappa_e))
        axes[name].plot(*_CENTRE, "k+")
        axes[name].set_title(title)
    plot_shear_map(shear_map(table, smoothing=_SMOOTHING, cell_size=170), ax=axes["S"])

    edges = [0, 200, 300, 450, 600, 750, 950]
    radius = np.linspace(0, edges[-1], 200)
    tangential = -_cluster_lens(_CENTRE[0] + radius, _CENTRE[1])[1].real
    axes["P"].plot(radius, tangential, "k", label="true tangential")
    plot_shear_profile(shear_profile(table, _CENTRE, bins=edges), ax=axes["P"])
    return x.flat[kappa_e.argmax()], y.flat[kappa_e.argmax()]

"""The demo: simulate a cluster, and go from its exposures to its mass and its map."""

import tempfile
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from scipy.ndimage import gaussian_filter

from ..errors import import_extra
from ..imaging.exposure import Exposure
from ..io.outputs import check_output, make_folder, replace_atomically
from ..io.results import write_figure, write_result
from ..lensing.mass.fit import NFWFit, fit_nfw
from ..lensing.mass.inversion import mass_map
from ..lensing.mass.maps import MassMap
from ..lensing.mass.nfw import NFWLens
from ..lensing.mass.redshifts import Distribution, redshift_distribution
from ..pipeline.joint.measure import measure_exposures
from ..pipeline.records import collect_warnings
from ..plot import plot_mass_maps, plot_nfw_fit
from ..plot.canvas import BLUE, GREY, RED, largest
from ..plot.lensing import show_convergence
from ..shear.selection import select_sources
from ..simulate.exposures import SimulatedExposures, simulate_exposures
from ..simulate.pointing import Pointing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A heavy cluster, so that a field small enough to measure in seconds shows it well.
_MASS, _CONCENTRATION, _REDSHIFT, _MEMBERS = 1.5e15 * u.Msun, 4.0, 0.3, 600
# Six arcminutes across, which is 1.6 Mpc at the cluster.
_SHAPE, _PIXEL = (1200, 1200), 0.3
# Band, seeing, dither and turn of each exposure, in arcseconds and degrees.
_NIGHT = [
    ("i", 0.80, (0.0, 0.0), 0.0),
    ("i", 0.90, (7.3, -4.1), 2.0),
    ("g", 0.95, (-5.2, 6.4), -1.0),
    ("g", 1.00, (3.6, 8.2), 90.0),
]
_SKY_LEVELS, _COSMIC_RAYS = {"i": 800.0, "g": 200.0}, 100
# In g - i: to the blue of all but the faintest members, which lie at 1.7.
_REDDEST = 1.4
# Nearer the centre, galaxies are arcs.
_INNERMOST = 0.12 * u.Mpc
# About a third of the scale radius, at which the peak stands well out of the noise.
_SMOOTHING = 30 * u.arcsec
_FILES = {
    **{f"exposure{n}.fits": "" for n in range(1, len(_NIGHT))},
    f"exposure{len(_NIGHT)}.fits": "the images, to try with 'measure --joint'",
    "catalog.asdf": "every source, with the PSFs and the estimator",
    "sources.fits": "the same after the colour cut",
    "redshifts.txt": "the distribution of those sources",
    "mass.fits": "the mass map and its peaks",
    "cluster.png": "the colours, the profile and the map, beside the truth",
}


def run_demo(output: Path | None = None) -> None:
    """Run the demo, keeping its files in ``output`` or in a new temporary folder."""
    import_extra("galsim", "simulate")
    figures = import_extra("matplotlib.figure", "plot")
    *images, catalog, sources, redshifts, mass, picture = paths = _choose_paths(output)

    print(f"1. Simulating {len(_NIGHT)} exposures of a cluster, in g and i", flush=True)
    made = _simulate()
    for path, exposure in zip(images, made.exposures, strict=True):
        _write_exposure(path, exposure)

    print("2. Measuring them, from the pixels and their WCS alone", flush=True)
    with collect_warnings() as warnings:
        measurement = measure_exposures(
            [e.replace(noise=None) for e in made.exposures],
            shear_bands=["i"],
            threads=2,
        )
        table = measurement.catalog
        print(f"   {measurement.shear.n_sources} galaxies carry weight")

        print(f"3. Keeping those bluer than g - i = {_REDDEST}, and fitting a halo")
        blue = select_sources(table, _is_blue)
        z_source, fit = _weigh(blue, made)
        uncut = _weigh(table, made)[1]
        truth = NFWLens(
            _MASS,
            _CONCENTRATION,
            z_lens=_REDSHIFT,
            z_source=z_source,
            cosmology=fit.model.cosmology,
        )
        grid = mass_map(
            blue,
            smoothing=_SMOOTHING,
            cell_size=_SMOOTHING / 4,
            mean_kappa=_mean_convergence(fit.model),
        )
    peak = grid.peaks(threshold=0)[0]
    offset = made.center.separation(SkyCoord(peak["ra"], peak["dec"]))
    print(f"   true mass:       M200c = {_MASS.value / 1e15:.2f}e15 Msun")
    print(f"   measured mass:   {fit}")
    print(f"   without the cut: {uncut}")
    print(
        f"   the map's peak:  {peak['significance']:.1f} sigma, "
        f"{offset.arcsec:.0f} arcsec from the true centre"
    )
    for message in warnings:
        print(f"   warning: {message}")

    measurement.write(catalog)
    write_result(sources, blue)
    with replace_atomically(redshifts) as scratch:
        np.savetxt(scratch, np.transpose(z_source), "%.6g", header="z weight")
    grid.write(mass)
    figure = figures.Figure(figsize=(15, 8.5), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.15)
    _draw(figure, table, made, fit, uncut, truth, grid)
    write_figure(picture, figure)
    print(f"Files in {picture.parent}:")
    for path, text in zip(paths, _FILES.values(), strict=True):
        if text:
            name = "exposure*.fits" if path in images else path.name
            print(f"   {name:17}{text}")
    print(
        f"To fit it again there:\n   astropy-shapelets mass {sources.name} --center "
        f"{made.center.to_string()} --z-lens {_REDSHIFT} --z-source {redshifts.name} "
        f"--concentration {_CONCENTRATION:g} --r-min {_INNERMOST.value}Mpc"
    )


def _choose_paths(output: Path | None) -> list[Path]:
    """Return paths for the files, numbered if need be so that none is replaced."""
    folder = Path(output or tempfile.mkdtemp(prefix="astropy-shapelets-")).expanduser()
    make_folder(folder)
    paths, numbers = [folder / name for name in _FILES], count(2)
    while any(path.exists() for path in paths):
        number = next(numbers)
        paths = [folder / name.replace(".", f"-{number}.") for name in _FILES]
    return [check_output(path, overwrite=False) for path in paths]


def _simulate() -> SimulatedExposures:
    from astropy.cosmology import Planck18

    galsim = import_extra("galsim", "simulate")
    halo = galsim.NFWHalo(
        _MASS.value * Planck18.h,
        _CONCENTRATION,
        _REDSHIFT,
        omega_m=Planck18.Om0,
        omega_lam=1 - Planck18.Om0,
    )
    pointings = [
        Pointing(
            _SHAPE,
            band=band,
            psf=seeing,
            dither=dither,
            rotation=turn,
            pixel_scale=_PIXEL,
            sky_level=_SKY_LEVELS[band],
            cosmic_rays=_COSMIC_RAYS,
        )
        for band, seeing, dither, turn in _NIGHT
    ]
    return simulate_exposures(pointings, seed=1, shear=halo, members=_MEMBERS)


def _write_exposure(path: Path, exposure: Exposure) -> None:
    header = exposure.wcs.to_header()  # type: ignore[union-attr]
    header.update(FILTER=exposure.band, MAGZERO=exposure.zero_point)
    with replace_atomically(path) as scratch:
        fits.writeto(scratch, exposure.read().data.astype(np.float32), header)


def _is_blue(table: QTable) -> np.ndarray:
    return table["flux_g"] > 10 ** (-0.4 * _REDDEST) * table["flux_i"]


def _weigh(table: QTable, made: SimulatedExposures) -> tuple[Distribution, NFWFit]:
    """Return the redshifts of the field's galaxies, and the halo that they imply.

    The redshifts are the one thing taken from the truth. An observer gets them from a
    deep reference field, which has no cluster.
    """
    known, reference = made.match(table), table.copy()
    reference["z"] = np.where(known["member"], np.nan, known["redshift"])
    z_source = redshift_distribution(reference, "z")
    options = {"concentration": _CONCENTRATION, "r_min": _INNERMOST}
    return z_source, fit_nfw(
        table, made.center, z_lens=_REDSHIFT, z_source=z_source, **options
    )


def _mean_convergence(halo: NFWLens) -> float:
    """Return a halo's mean over the field, which the shear alone cannot tell."""
    # An even number of steps, so that none falls on the cusp.
    steps = (np.arange(100) - 49.5) / 100 * _SHAPE[0] * _PIXEL * u.arcsec
    return float(halo.convergence(np.hypot(steps, steps[:, None])).mean())


def _draw(
    figure: "Figure",
    table: QTable,
    made: SimulatedExposures,
    fit: NFWFit,
    uncut: NFWFit,
    truth: NFWLens,
    grid: MassMap,
) -> None:
    """Draw what was recovered beside the truth."""
    axes = figure.subplot_mosaic("CPP;CXX;TEB", height_ratios=[3, 1, 4])
    _draw_colors(axes["C"], table, made.match(table)["member"])
    axes["X"].sharex(axes["P"])
    plot_nfw_fit(fit, axes=[axes["P"], axes["X"]])
    radius: u.Quantity = np.geomspace(*fit.profile["radius"][[0, -1]])
    axes["P"].plot(
        radius.value, truth.reduced_shear(radius), "--", color=RED, label="truth"
    )
    before = uncut.profile
    axes["P"].plot(
        before["radius"].value, before["g_t"], "s", color=GREY, label="without the cut"
    )
    axes["P"].legend()

    plot_mass_maps(grid, axes=[axes["E"], axes["B"]])
    axes["E"].set_title("Recovered mass, with contours in sigmas")
    ny, nx = grid.noise.shape
    # The truth is smoothed from cells a fifth as wide, since it has a cusp, and
    # with 15 more cells all round.
    y, x = (np.mgrid[-75 : 5 * ny + 75, -75 : 5 * nx + 75] - 2) / 5
    cells = grid.wcs.pixel_to_world(x, y)  # type: ignore[union-attr]
    side = grid.x_edges[1] - grid.x_edges[0]
    kappa = truth.convergence(np.maximum(cells.separation(made.center), side / 15))
    smooth = gaussian_filter(kappa, float(5 * _SMOOTHING / side))[77:-75:5, 77:-75:5]
    show_convergence(axes["T"], grid, smooth, largest([grid.kappa_e, grid.kappa_b]))
    axes["T"].set_title("True mass, smoothed alike")


def _draw_colors(ax: "Axes", table: QTable, is_member: np.ndarray) -> None:
    seen = (table["flux_g"] > 0) & (table["flux_i"] > 0)
    g, i = (table[name][seen].to_value(u.ABmag) for name in ("flux_g", "flux_i"))
    for rows, color, label in [
        (~is_member[seen], BLUE, "field"),
        (is_member[seen], RED, "true members"),
    ]:
        ax.plot(i[rows], (g - i)[rows], ".", color=color, markersize=2, label=label)
    ax.axhline(_REDDEST, color="k", linewidth=0.8)
    ax.set(
        xlabel="i in the aperture",
        ylabel="g - i",
        ylim=(-1, 3.5),
        title="Sources below the line are kept",
    )
    ax.legend(markerscale=4)

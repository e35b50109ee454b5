"""The ``mass`` command. Nothing heavy is imported until it runs, so help is instant."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from astropy.cosmology import FLRW
    from astropy.units import Quantity

    from ..lensing.dataset import ShearSource
    from ..lensing.mass.fit import NFWFit
    from ..lensing.mass.redshifts import SourceRedshifts
    from ..lensing.positions import Center


def add_mass_parser(commands: "argparse._SubParsersAction") -> None:
    """Add the command and its options."""
    parser = commands.add_parser(
        "mass",
        help="fit a cluster's mass to a shear catalogue",
        usage="%(prog)s CATALOG --center RA DEC --z-lens Z --z-source Z [options]",
        description="Fit an NFW halo, and print its M200c.",
        allow_abbrev=False,
    )
    # Otherwise a declination such as -30:24:00 would be taken for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add(
        "catalog", metavar="CATALOG", help="what measure wrote, a dataset, or a profile"
    )
    add(
        "--center",
        nargs=2,
        metavar=("RA", "DEC"),
        help="in degrees, or as 00:14:20 -30:24:00; x and y if there was no WCS",
    )
    add(
        "--z-lens",
        type=float,
        required=True,
        metavar="Z",
        help="the cluster's redshift",
    )
    add(
        "--z-source",
        metavar="Z|COLUMN|FILE",
        help="the sources' redshift; a column of them; or a table of z and weight",
    )
    add(
        "--concentration",
        type=float,
        metavar="C",
        help="hold it fixed (default: fit it)",
    )
    add("--r-min", metavar="R", help="the least radius, such as 0.2Mpc or 1arcmin")
    add("--r-max", metavar="R", help="the greatest radius (default: 3Mpc)")
    add("--fit-center", action="store_true", help="fit the centre too")
    add(
        "--cosmology",
        default="Planck18",
        metavar="NAME|H0,OM",
        help="one of astropy's (default: Planck18), or a flat one such as 70,0.3",
    )
    add(
        "--pixel-scale", type=float, metavar="ARCSEC", help="needed if there was no WCS"
    )
    add(
        "-o",
        "--output",
        metavar="OUT",
        help="save the profile and the result as .asdf, .fits or .ecsv",
    )
    add(
        "--plot",
        nargs="?",
        const=True,
        metavar="PAGE",
        help="draw the profile and the fit (default: a .png beside the catalogue)",
    )
    add("--overwrite", action="store_true", help="replace existing files")


def run_mass(options: argparse.Namespace) -> tuple[dict[str, str], list[str]]:
    """Fit the halo and write any files. Return the lines to print, and the warnings."""
    from astropy import units as u

    from ..errors import InputError, import_extra
    from ..io.results import check_output, find_format, write_figure, write_result
    from ..lensing.mass.fit import fit_nfw
    from ..pipeline.records import collect_warnings
    from ..plot import plot_nfw_fit

    source = Path(options.catalog).expanduser()
    table = _read_table(source)
    checks = {
        "overwrite": options.overwrite,
        "inputs": [source, options.z_source or source],
    }
    output = options.output and check_output(options.output, **checks)
    if output:
        find_format(output)
    page = options.plot
    if page:
        figure = import_extra("matplotlib.figure", "plot").Figure(
            (6.4, 6), layout="constrained"
        )
        beside = source.resolve().with_name(f"{source.resolve().stem}-mass.png")
        page = check_output(beside if page is True else page, **checks)
        if page.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"the picture {page} must end in .png, .pdf or .svg")
    with collect_warnings() as doubts:
        fit = fit_nfw(
            table,
            _read_center(options.center, table),
            z_lens=options.z_lens,
            z_source=_read_redshifts(options.z_source, table),
            cosmology=_read_cosmology(options.cosmology),
            concentration=options.concentration,
            r_min=_read_radius("--r-min", options.r_min),
            r_max=_read_radius("--r-max", options.r_max),
            fit_center=options.fit_center,
            pixel_scale=None
            if options.pixel_scale is None
            else options.pixel_scale * u.arcsec,
        )
    lines = _describe(fit)
    if output:
        profile = fit.profile.copy()
        profile.meta |= _summary(fit) | {"warnings": list(doubts)}
        write_result(output, profile, halo=fit.model)
        lines["output"] = str(output)
    if page:
        plot_nfw_fit(fit, axes=figure.subplots(2, sharex=True, height_ratios=[3, 1]))
        write_figure(page, figure)
        lines["picture"] = str(page)
    return lines, list(doubts)


def _describe(fit: "NFWFit") -> dict[str, str]:
    lines = {"mass": str(fit), "signal": f"{fit.significance:.1f} sigma"}
    if fit.n_sources:
        lines["signal"] += f", from {fit.n_sources} sources"
    if fit.center_err.value.any():
        place = ", ".join(f"{value:.5f}" for value in _plain_center(fit))
        lines["centre"] = "{} +- {:.1f}, {:.1f} arcsec".format(
            place, *fit.center_err.value
        )
    lines["profile"] = f"chi-square {fit.chi2:.1f} for {fit.dof} degrees of freedom"
    if cross := next(
        (n for n in ("g_x", "delta_sigma_x") if f"{n}_err" in fit.profile.colnames), ""
    ):
        pulls = fit.profile[cross] / fit.profile[f"{cross}_err"]
        pulls = pulls[pulls == pulls]
        lines["cross"] = f"chi-square {float(sum(pulls**2)):.1f} for {len(pulls)}"
    return lines


def _summary(fit: "NFWFit") -> dict[str, object]:
    """Return the result as plain numbers, in solar masses, degrees and arcseconds."""
    from astropy import units as u

    names = ["mass", "mass_err", "mass_interval", "upper_limit", "significance"]
    names += ["concentration", "concentration_err", "center_err", "chi2", "dof"]
    summary = {name: u.Quantity(getattr(fit, name)).value.tolist() for name in names}
    summary["center"] = _plain_center(fit)
    return summary | {"z_lens": fit.model.z_lens, "cosmology": str(fit.model.cosmology)}


def _plain_center(fit: "NFWFit") -> list[float]:
    if fit.center is None or isinstance(fit.center, tuple):
        return [float(value) for value in fit.center or ()]
    return [float(fit.center.ra.degree), float(fit.center.dec.degree)]


def _read_table(path: Path) -> "ShearSource":
    from ..io.catalogs.read import read_catalog
    from ..io.datasets import read_dataset
    from ..io.results import FORMATS, read_result

    # A folder that measure wrote holds its merged catalogue under this name.
    if path.is_dir() and not any(path.glob("healpix=*")):
        path = next(iter(sorted(path.glob("merged.*"))), path)
    if path.is_dir() or path.suffix.lower() in (".parquet", ".parq"):
        return read_dataset(path)
    return read_result(path) if path.suffix.lower() in FORMATS else read_catalog(path)


def _read_center(words: list[str] | None, table: "ShearSource") -> "Center | None":
    from astropy.coordinates import SkyCoord

    from ..errors import InputError
    from ..lensing.mass.data import profile_column
    from ..lensing.positions import is_on_sky

    if words is None:
        if not profile_column(table):
            raise InputError("a catalogue needs --center RA DEC")
        return None
    try:
        if not (is_on_sky(table) or profile_column(table)):
            return float(words[0]), float(words[1])
        # Written with colons or spaces, a right ascension is in hours.
        hours = re.search(r"\d[: ]\d", words[0])
        return SkyCoord(*words, unit=("hourangle" if hours else "deg", "deg"))
    except ValueError as error:
        raise InputError(
            f"--center {' '.join(words)} is not a position; give degrees, or "
            "00:14:20 -30:24:00, or x and y for a catalogue in pixel axes"
        ) from error


def _read_redshifts(text: str | None, table: "ShearSource") -> "SourceRedshifts | None":
    import numpy as np
    from astropy.table import Table

    from ..errors import InputError
    from ..io.files import reading

    if text is None or text in table.colnames:
        return text
    try:
        return float(text)
    except ValueError:
        path = Path(text).expanduser()
    if not path.is_file():
        raise InputError(
            f"--z-source {text} is not a number, a file, or one of the columns "
            f"{', '.join(table.colnames)}"
        )
    with reading(path):
        if path.suffix.lower() in (".fits", ".fit"):
            found = Table.read(path)
        else:
            found = Table.read(path.read_text("utf-8-sig").splitlines(), format="ascii")
    columns = list(found.columns.values())
    if len(columns) > 2 or any(column.dtype.kind not in "fiu" for column in columns):
        raise InputError(
            f"{path} must hold two columns of numbers, z and weight, or just one of "
            "redshifts"
        )
    # The order is z, then weight, unless their names say otherwise.
    columns.sort(key=lambda column: not re.match("z|redshift", column.name.lower()))
    return columns[0], columns[1] if len(columns) > 1 else np.ones(len(found))


def _read_radius(name: str, text: str | None) -> "Quantity | None":
    from astropy import units as u

    from ..errors import InputError

    try:
        radius = None if text is None else u.Quantity(text)
    except (TypeError, ValueError):
        radius = u.Quantity(0)
    if radius is not None and radius.unit == u.one:
        raise InputError(f"{name} needs a unit, as in 0.2Mpc or 1arcmin, not '{text}'")
    return radius


def _read_cosmology(text: str) -> "FLRW":
    from astropy.cosmology import FlatLambdaCDM, realizations

    from ..errors import InputError

    if text in realizations.available:
        return getattr(realizations, text)
    try:
        hubble, matter = map(float, text.split(","))
    except ValueError:
        hubble = matter = 0.0
    # A Hubble constant under 10 is h, given by mistake.
    if not (10 < hubble < 200 and 0 < matter <= 1):
        raise InputError(
            f"--cosmology must be H0 and Omega_m, as in 70,0.3, or one of "
            f"{', '.join(realizations.available)}; not '{text}'"
        )
    return FlatLambdaCDM(hubble, matter)

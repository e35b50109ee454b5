"""The command line's options. Nothing heavy is imported, so help is instant."""

import argparse
import os
from pathlib import Path
from typing import NoReturn

from .._version import __version__
from .mass import add_mass_parser

PROGRAM = "astropy-shapelets"


class _Parser(argparse.ArgumentParser):
    """Answers a mistake in one line, rather than with the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}; see '{self.prog} --help'\n")


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. An option that is not given is left out of its result."""
    parser = _Parser(
        prog=PROGRAM, description="Measure weak-lensing shear with shapelets."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="simulate lensed fields and measure them")
    demo.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="keep the files in this folder"
    )
    measure = commands.add_parser(
        "measure",
        help="measure the shear in FITS images",
        usage="%(prog)s IMAGE... -o OUT [options]",
        description="Subtract the sky, detect sources, build the PSF from the stars "
        "and measure the shear.",
        epilog="A FILE serves all images, or is repeated once for each. In its name, "
        "{dir} and {stem} stand for the image's folder and bare name, and a final "
        "[HDU] picks an extension.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    measure.add_argument(
        "images", nargs="+", metavar="IMAGE", help="a FITS or Roman file"
    )
    groups = _add_output, _add_image, _add_joint, _add_psf, _add_catalog, _add_shear
    for add in (*groups, _add_speed):
        add(measure)
    add_mass_parser(commands)
    return parser


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a .asdf, .fits, .ecsv or .parquet file; for several images, a folder",
    )
    add(
        "--format",
        choices=("asdf", "fits", "ecsv", "parquet"),
        help="of the files in an output folder (default: asdf); parquet merges "
        "them into a dataset, for surveys too large for memory",
    )
    add(
        "--plot",
        nargs="?",
        const=True,
        metavar="PAGE",
        help="draw a summary page (default: a .png beside the result)",
    )
    add("--overwrite", action="store_true", help="replace existing results")


def _add_image(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("image")
    add = group.add_argument
    add(
        "--hdu",
        metavar="N",
        help="number, NAME or NAME,VERSION (default: every science extension)",
    )
    noise = group.add_mutually_exclusive_group()
    for name, meaning in (
        (
            "--error",
            "1-sigma noise, a map or a number (default: the file's own, or the sky's)",
        ),
        ("--variance", "the noise as variance"),
        ("--weight", "the noise as inverse variance; zero is masked"),
    ):
        noise.add_argument(
            name, action="append", type=_file_or_number, metavar="FILE", help=meaning
        )
    add("--mask", action="append", metavar="FILE", help="non-zero at bad pixels")
    add(
        "--mask-bits",
        type=bits,
        metavar="BITS",
        help="the bits that mean bad, such as 5, 0x1f or ~4 (default: all but those "
        "that the instrument sets on good pixels)",
    )
    add(
        "--saturation",
        type=float,
        metavar="LEVEL",
        help="mask pixels from this level up, sky included (default: SATURATE)",
    )
    add("--gain", type=float, help="electrons per unit, for the sources' own noise")
    sky = group.add_mutually_exclusive_group()
    sky.add_argument(
        "--background-box",
        type=int,
        metavar="PIXELS",
        help="the scale on which the sky is followed (default: 128)",
    )
    sky.add_argument(
        "--no-background",
        dest="background_box",
        action="store_const",
        const=None,
        help="subtract no sky",
    )
    clean = group.add_mutually_exclusive_group()
    clean.add_argument(
        "--artefacts",
        type=names,
        metavar="KINDS",
        help="remove only these, such as trails,stripes (default: all kinds)",
    )
    clean.add_argument(
        "--no-artefacts", dest="artefacts", action="store_false", help="remove none"
    )
    add(
        "--pixel-axes",
        action="store_true",
        help="give the shear in pixel axes even if there is a WCS",
    )


def _add_joint(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bands and exposures").add_argument
    add(
        "--joint",
        action="store_true",
        help="make one catalogue from all the images, which show the same sky",
    )
    add(
        "--band",
        action="append",
        metavar="NAME",
        help="once, or once for each image (default with --joint: from the header)",
    )
    add(
        "--zero-point",
        action="append",
        type=float,
        metavar="MAG",
        help="likewise: the AB magnitude of one count (default: from the header)",
    )
    add(
        "--shear-bands",
        type=names,
        metavar="BANDS",
        help="those that give the shapes, such as r,i (default: all)",
    )
    add(
        "--aperture",
        type=float,
        metavar="PIXELS",
        help="the sigma of the fluxes' aperture (default: to suit the worst seeing)",
    )


def _add_psf(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("PSF").add_argument
    add(
        "--psf",
        action="append",
        metavar="FILE",
        help="image, PSFEx or Piff model, STScI grid, Rubin exposure or ASDF result "
        "(default: from stars)",
    )
    add(
        "--psf-chip",
        metavar="CHIP",
        help="which of the file's PSFs: a place from 0, or a name such as NRCA3 "
        "(default: from the image's header and layout)",
    )
    add(
        "--psf-oversampling",
        type=float,
        metavar="N",
        help="samples of the PSF image for each pixel (default: from its header, or 1)",
    )
    add(
        "--psf-lacks-pixel",
        action="store_true",
        help="the PSF is an optical model: add the pixel response",
    )
    add(
        "--psf-degree",
        type=int,
        metavar="N",
        help="of the variation of a PSF built from stars (default: chosen from them)",
    )
    for flag, name, meaning in (
        ("--no-psf-regions", "psf_regions", "build one smooth PSF, with no seams"),
        ("--keep-psf", "mend_psf", "use --psf even if the stars contradict it"),
        ("--no-checks", "checks", "do not test the PSF, or run the null tests"),
    ):
        add(flag, dest=name, action="store_false", help=meaning)


def _add_catalog(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("catalogue").add_argument
    add(
        "--catalog",
        action="append",
        metavar="FILE",
        help="the sources to report (default: all that are detected)",
    )
    add(
        "--origin",
        type=float,
        choices=(0, 0.5, 1),
        help="the first pixel's coordinate (default: 1 for X_IMAGE, else 0)",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark of a CSV file, . or ,",
    )


def _add_shear(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("shear").add_argument
    add(
        "--method",
        choices=("calibrated", "linear"),
        help="ShearEstimator (default), or the paper's, which always trains",
    )
    add(
        "--beta",
        type=float,
        metavar="PIXELS",
        help="the basis's scale (default: from the PSF)",
    )
    add("--n-max", type=int, metavar="N", help="the highest order (default: 6)")
    add(
        "--snr-min",
        type=float,
        metavar="S/N",
        help="a cut that carries its own response (default: 5)",
    )
    add(
        "--size-min",
        type=float,
        metavar="SIZE",
        help="likewise in size, which is 0 for a star (default: none)",
    )
    add(
        "--noise",
        choices=("auto", "white"),
        help="measure the noise's level and correlation (default), or trust the error",
    )
    add(
        "--train",
        action="store_true",
        help="learn the weights on the first image, and use them for all",
    )
    add("--shear-weights", metavar="ASDF", help="use the weights of an earlier result")


def _add_speed(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("speed")
    group.add_argument(
        "--threads", type=int, metavar="N", help="threads within each image"
    )
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=int, metavar="N", help="start a local Dask cluster"
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="use an existing Dask cluster"
    )


def _file_or_number(text: str) -> str | float:
    try:
        return text if os.path.exists(text) else float(text)
    except ValueError:
        return text


def names(text: str) -> tuple[str, ...]:
    """Read a list of names, with commas between them."""
    return tuple(name.strip() for name in text.split(","))


def bits(text: str) -> int:
    """Read an integer in any base; a leading ``~`` means all bits but these."""
    return ~int(text[1:], 0) if text.startswith("~") else int(text, 0)

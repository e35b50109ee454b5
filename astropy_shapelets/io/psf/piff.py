"""Piff's PSF models, read from their tables.

A model is a profile on the sky, with parameters that are polynomials in the field's
coordinates ``(u, v)``. The file ties those to pixels by a pickled WCS. Unpickling can
run any code, and DES's needs a package that is not on PyPI, so it is never touched:
the file's own stars give both positions, and so the same mapping.
"""

import re
from collections.abc import Callable
from itertools import product
from math import ceil
from typing import Any, NamedTuple, NoReturn

import numpy as np
from astropy.io import fits

from ..._typing import PathLike, PSFLike
from ...errors import InputError, import_extra, warn
from ...psf.polynomial import MAX_DEGREE, Bounds, derivative_matrices, monomials
from ..files import reading
from ..images.chips import Chip
from ..images.header import read_cards
from .drawing import Drawing, fit_drawing, lanczos

# Samples to a pixel, enough for the power that Lanczos kernels leak past their band.
_OVERSAMPLING = 2
# The fewest stars that safely fix a mapping of each degree, from 1 up.
_STARS_FOR_DEGREE = (6, 15, 40)
# In half-light radii: an analytic profile is drawn this far, with nearly all its light.
_ANALYTIC_REACH = 10
# In pixels: the least that a model is taken to reach beyond its outermost stars.
_LEAST_MARGIN = 32

# A function from a model's parameters and d(u, v) / d(x, y) to its image.
_Painter = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Tables(NamedTuple):
    """The tables of one model, whose names all start with ``prefix``."""

    hdus: fits.HDUList
    prefix: str
    path: PathLike

    def rows(self, name: str = "") -> fits.FITS_rec:
        return self.hdus[self.prefix + name].data

    def options(self, name: str = "") -> dict[str, Any]:
        rows = self.rows(name)
        return {key: rows[key][0] for key in rows.names}

    def refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"the Piff model in {self.path} uses {what}, which is not read; draw it "
            "with Piff on a grid of positions for VaryingShapeletPSF.from_stamps, or "
            "leave out --psf to build a PSF from the stars"
        )


class _Mapping:
    """From zero-based pixels to the field, fitted to the stars of one chip.

    The stars' own Jacobians follow the tree rings in the silicon, which a smooth PSF
    cannot, so they give only the turn from the field's axes to each star's north.
    """

    def __init__(self, stars: fits.FITS_rec, bounds: Bounds) -> None:
        x, y = stars["x"] - 1, stars["y"] - 1
        names = ("dudx", "dudy", "dvdx", "dvdy")
        local = np.column_stack([stars[name] for name in names]).reshape(-1, 2, 2)
        self._bounds, self._linear = bounds, local.mean(axis=0)
        self._degree = int(np.searchsorted(_STARS_FOR_DEGREE, len(x), side="right"))
        rest = np.column_stack([stars["u"], stars["v"]]) - np.c_[x, y] @ self._linear.T
        self._terms = np.linalg.lstsq(monomials(x, y, self._degree, bounds), rest)[0]
        ratio = local @ np.linalg.inv(self._slopes(x, y))
        turn = np.arctan2(ratio[:, 1, 0] - ratio[:, 0, 1], np.trace(ratio, 0, 1, 2))
        self._turn = np.linalg.lstsq(self._plane(x, y), turn)[0]

    def place(self, x: float, y: float) -> np.ndarray:
        """Return ``(u, v)``."""
        terms = monomials(x, y, self._degree, self._bounds)
        return self._linear @ [x, y] + terms @ self._terms

    def jacobian(self, x: float, y: float) -> np.ndarray:
        """Return the matrix from offsets in pixels to the axes of the profile."""
        turn = self._plane(x, y) @ self._turn
        cos, sin = np.cos(turn), np.sin(turn)
        return np.array([[cos, -sin], [sin, cos]]) @ self._slopes(x, y)

    def _plane(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        return monomials(x, y, min(self._degree, 1), self._bounds)

    def _slopes(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        slopes = derivative_matrices(self._degree, self._bounds) @ self._terms
        terms = monomials(x, y, self._degree, self._bounds)
        return self._linear + np.einsum("...t,ptf->...fp", terms, slopes)


def is_piff(hdus: fits.HDUList) -> bool:
    """Tell whether Piff wrote a file."""
    tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU))
    return any(
        hdu.name.lower() == "psf" and "type" in hdu.columns.names for hdu in tables
    )


def read_piff(hdus: fits.HDUList, path: PathLike, chip: Chip) -> PSFLike:
    """Express a chip's model in shapelets."""
    with reading(path):
        tables, stars = _choose_chip(_Tables(hdus, "psf", path), chip)
        bounds = _find_bounds(stars, chip)
        mapping = _Mapping(stars, bounds)
        keys, powers, solution = _read_polynomial(tables)
        paint, is_linear = _read_profile(tables, np.median(stars["params"], 0), mapping)
        # A colour, or anything else that is not a position, is held at its median.
        others = [key for key in keys if key not in ("u", "v", "x", "y")]
        fixed = {key: np.median(stars[key]) for key in others}
    chip.check_model(read_cards(hdus[0].header), path)
    for key, value in fixed.items():
        warn(
            f"the PSF in {path} varies with {key}, and is taken at the stars' median "
            f"of {value:.3g}; galaxies that differ from that have another PSF"
        )

    def draw(x: float, y: float) -> np.ndarray:
        u, v = mapping.place(x, y)
        place = fixed | {"u": u, "v": v, "x": x + 1, "y": y + 1}
        terms = np.prod(np.array([place[key] for key in keys]) ** powers, axis=1)
        image = paint(solution @ terms, mapping.jacobian(x, y))
        return image / image.sum()

    degree = int(powers[:, [key not in others for key in keys]].sum(axis=1).max())
    # The mapping's distortion adds a degree, and a profile's own curvature another.
    degree = min(degree + 1 + (not is_linear), MAX_DEGREE)
    return fit_drawing(Drawing(draw, degree, bounds, _OVERSAMPLING), path)


def _choose_chip(tables: _Tables, chip: Chip) -> tuple[_Tables, fits.FITS_rec]:
    """Return the model that serves a chip, and the stars on that chip."""

    def choose(numbers: list[int]) -> int:
        # Piff numbers chips from 0 as it reads them, unless it is told their numbers.
        named = numbers != list(range(len(numbers)))
        names = [f"CCD{number}" if named else "" for number in numbers]
        return numbers[chip.find(names, tables.path)]

    kind = _read_kind(tables)
    if kind == "SingleChip":
        number = choose(sorted(map(int, tables.rows("_chipnums")["chipnums"])))
        tables = tables._replace(prefix=f"psf_{number}")
        kind = _read_kind(tables)
    if kind != "Simple":
        tables.refuse(f"a PSF of type {kind}")
    if f"{tables.prefix}_stars" not in tables.hdus:
        raise InputError(
            f"the Piff model in {tables.path} has lost its table of stars, which ties "
            "it to the pixels; use the file as Piff wrote it"
        )
    stars = tables.rows("_stars")
    if "chipnum" in stars.names:
        number = choose(sorted(set(map(int, stars["chipnum"]))))
        stars = stars[stars["chipnum"] == number]
    return tables, stars


def _read_kind(tables: _Tables) -> str:
    return str(tables.options()["type"]).removesuffix("PSF")


def _find_bounds(stars: fits.FITS_rec, chip: Chip) -> Bounds:
    """Return the chip's edges; failing those, the stars' with their usual spacing."""
    edges = []
    for axis, length in zip("xy", (chip.shape or (0, 0))[::-1], strict=True):
        low, high = stars[axis].min() - 1, stars[axis].max() - 1
        margin = max((high - low) / len(stars), _LEAST_MARGIN)
        edges += (
            [-0.5, length - 0.5] if length > high else [low - margin, high + margin]
        )
    x0, x1, y0, y1 = map(float, edges)
    return x0, x1, y0, y1


def _read_polynomial(tables: _Tables) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the variables, each term's powers of them, and each parameter's terms."""
    options, keys = tables.options("_interp"), ["u", "v"]
    kind = options["type"]
    if kind == "Mean":
        mean = np.ravel(tables.rows("_interp_solution")["mean"])
        return keys, np.zeros((1, 2), int), mean[:, None]
    if kind == "Polynomial" and options.get("poly_type", "poly") == "poly":
        rows = tables.rows("_interp_solution")
        solution = np.zeros((rows["PARAM"].max() + 1, len(rows)))
        solution[rows["PARAM"], np.arange(len(rows))] = rows["COEFF"]
        return keys, np.column_stack([rows["U_EXPONENT"], rows["V_EXPONENT"]]), solution
    if kind != "BasisPolynomial" or isinstance(options.get("max_order"), str):
        tables.refuse(f"this {kind} interpolation")
    keys = [str(key).strip() for key in np.ravel(options.get("keys", keys))]
    orders = np.broadcast_to(options["order"], len(keys))
    most = options.get("max_order", orders.max())
    # The last variable's power runs fastest.
    powers = [p for p in product(*(range(n + 1) for n in orders)) if sum(p) <= most]
    solution = np.reshape(tables.rows("_interp_solution")["q"][0], (-1, len(powers)))
    return keys, np.array(powers), solution


def _read_profile(
    tables: _Tables, typical: np.ndarray, mapping: _Mapping
) -> tuple[_Painter, bool]:
    """Return what draws a model, and whether it is linear in its parameters."""
    options = tables.options("_model")
    step = np.linalg.svd(mapping.jacobian(0, 0), compute_uv=False)[-1] / _OVERSAMPLING
    if options["type"] == "PixelGrid":
        # Files that name no kernel are from when Piff had only this one.
        kernel = str(options.get("interp", "Lanczos(3"))
        if not (match := re.search(r"Lanczos\((\d+)", kernel)):
            tables.refuse(f"the kernel {kernel.partition('(')[0]}")
        size, scale = int(options["size"]), float(options["scale"])
        return _paint_pixel_grid(size, scale, int(match[1]), step), True
    if options["type"] not in ("Gaussian", "Kolmogorov", "Moffat"):
        tables.refuse(f"a model of type {options['type']}")
    half = ceil(_ANALYTIC_REACH * typical[-3] / step)
    return _paint_analytic(options, 2 * half + 1), False


def _paint_pixel_grid(size: int, scale: float, order: int, step: float) -> _Painter:
    """Interpolate a grid of samples on the sky, which include the pixel."""
    half = ceil(np.sqrt(2) * (size / 2 + 1) * scale / step)
    offsets = np.mgrid[-half : half + 1, -half : half + 1][::-1] / _OVERSAMPLING
    nodes = np.arange(size) - size // 2

    def paint(parameters: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        places = np.tensordot(jacobian, offsets, 1) / scale
        along_u, along_v = lanczos(places, nodes, order)
        grid = _complete_grid(parameters, size, scale)
        return np.sum(along_v @ grid * along_u, axis=-1)

    return paint


def _complete_grid(parameters: np.ndarray, size: int, scale: float) -> np.ndarray:
    """Restore the samples that early files leave to the unit flux and zero centroid."""
    middle, grid = size // 2, np.zeros((size, size))
    implied = [(middle, middle), (middle + 1, middle), (middle, middle + 1)]
    implied = implied[: size**2 - len(parameters)]
    stored = np.ones(grid.shape, bool)
    for index in implied:
        stored[index] = False
    grid[stored] = parameters
    if len(implied) == 3:
        nodes = np.arange(size) - middle
        grid[implied[1]], grid[implied[2]] = -nodes @ grid.sum(1), -nodes @ grid.sum(0)
    if implied:
        grid[implied[0]] = scale**-2 - grid.sum()
    return grid


def _paint_analytic(options: dict[str, Any], width: int) -> _Painter:
    """Draw, with GalSim, a profile whose last parameters are its size, g1 and g2."""
    galsim = import_extra("galsim", "simulate")
    if options["type"] == "Gaussian":
        unit = galsim.Gaussian(sigma=1)
    elif options["type"] == "Kolmogorov":
        unit = galsim.Kolmogorov(half_light_radius=1)
    else:
        beta, trunc = float(options["beta"]), float(options.get("trunc", 0))
        unit = galsim.Moffat(half_light_radius=1, beta=beta, trunc=trunc)
    is_centred = options.get("centered", options.get("force_model_center", True))

    def paint(parameters: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        size, g1, g2 = parameters[-3:]
        profile = unit.dilate(size).shear(g1=g1, g2=g2)
        profile = profile if is_centred else profile.shift(*parameters[-5:-3])
        profile = galsim.JacobianWCS(*jacobian.ravel()).toImage(profile)
        if options.get("include_pixel", True):
            profile = galsim.Convolve(profile, galsim.Pixel(1))
        shape = {"nx": width, "ny": width, "scale": 1 / _OVERSAMPLING}
        return profile.drawImage(method="no_pixel", dtype=float, **shape).array

    return paint

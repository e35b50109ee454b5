"""PSF models that other programs store in FITS tables: PSFEx, SDSS and DES."""

import re
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..._typing import PathLike, PSFLike, WCSLike
from ...errors import InputError, import_extra
from ...imaging.wcs import celestial_wcs, sky_jacobian
from ...psf.polynomial import MAX_DEGREE
from ...validation import whole_number
from ..files import reading
from ..images.header import Cards, read_cards
from .drawing import Drawing, fit_drawing, lanczos
from .images import resample

# A column that only each program's table has.
_KINDS = {"PSF_MASK": "psfex", "RROWS": "sdss", "INTERP_MATRIX": "des"}
_PIXEL_AXIS = re.compile(r"([XY])\w*_IMAGE(_DBL)?")
# The outer edges of a frame of 2048 by 1489 pixels.
_SDSS_FRAME = (-0.5, 2047.5, -0.5, 1488.5)


class ModelHdu(NamedTuple):
    """One model in a file: its kind, its HDU and its row there."""

    kind: str
    number: int
    hdu: fits.BinTableHDU
    row: int

    @property
    def chip_cards(self) -> Cards:
        """The exposure and CCD, which the Legacy Surveys' PSFEx files name."""
        keywords = {"EXPNUM": "EXPNUM", "CCDNAME": "DETPOS"}
        return {
            keywords[name.upper()]: self.hdu.data[name][self.row]
            for name in self.hdu.columns.names
            if name.upper() in keywords
        }


def list_models(hdus: fits.HDUList) -> list[ModelHdu]:
    """Return the models in a file's tables."""
    models = []
    for index, hdu in enumerate(hdus):
        if isinstance(hdu, fits.BinTableHDU):
            for name in hdu.columns.names:
                if kind := _KINDS.get(name.upper()):
                    rows = len(hdu.data) if kind == "psfex" else 1
                    models += [ModelHdu(kind, index, hdu, row) for row in range(rows)]
    return models


def read_model(model: ModelHdu, path: PathLike, wcs: WCSLike | None) -> PSFLike:
    """Express a model in shapelets, with its polynomial kept."""
    if model.kind == "des":
        drawing = _read_des(path, wcs)
    else:
        with reading(path):
            is_psfex = model.kind == "psfex"
            drawing = _read_psfex(model, path) if is_psfex else _read_sdss(model)
    return fit_drawing(drawing, path)


def _read_psfex(model: ModelHdu, path: PathLike) -> Drawing:
    """Read PSFEx's keywords from the header, or from columns where they are there."""
    row = model.hdu.data[model.row]
    keys = read_cards(model.hdu.header)
    keys |= {name.upper(): row[name] for name in model.hdu.columns.names}
    shape = int(keys["PSFAXIS2"]), int(keys["PSFAXIS1"])
    samples = np.array(keys["PSF_MASK"], dtype=float).reshape(-1, *shape)
    planes = resample(samples, 1, 1, _lanczos_response)
    contexts = range(1, int(keys.get("POLNAXIS", 0)) + 1)
    names = [str(keys[f"POLNAME{i}"]).strip() for i in contexts]
    axes = [match[1] if (match := _PIXEL_AXIS.fullmatch(n)) else "" for n in names]
    if "" in axes or len(set(axes)) < len(axes):
        raise InputError(
            f"the PSFEx model in {path} varies with {', '.join(names)}; only pixel "
            "positions are supported, so run PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE"
        )
    groups = np.array([int(keys[f"POLGRP{i}"]) for i in contexts])
    degrees = {g: int(keys[f"POLDEG{g}"]) for g in groups}
    whole_number(f"the degree of {path}", sum(degrees.values()), 0, MAX_DEGREE)
    # The first context's power runs fastest.
    powers = [
        p[::-1]
        for p in np.ndindex(*(degrees[g] + 1 for g in groups[::-1]))
        if all(np.sum(p[::-1], where=groups == g) <= d for g, d in degrees.items())
    ]
    # PSFEx counts pixels from 1, and scales each context to run from -1/2 to 1/2.
    zero = np.array([float(keys[f"POLZERO{i}"]) - 1 for i in contexts])
    scale = np.array([float(keys[f"POLSCAL{i}"]) for i in contexts])
    limits = {
        a: (z - s / 2, z + s / 2) for a, z, s in zip(axes, zero, scale, strict=True)
    }
    x0, x1, y0, y1 = (float(v) for a in "XY" for v in limits.get(a, (-0.5, 0.5)))

    def draw(x: float, y: float) -> np.ndarray:
        scaled = ([x if axis == "X" else y for axis in axes] - zero) / scale
        terms = [np.prod(scaled**power) for power in powers]
        return np.tensordot(terms, planes[: len(terms)], 1)

    if not (step := float(keys["PSF_SAMP"])) > 0:
        raise InputError(f"PSF_SAMP of {path} is {step}; it must be positive")
    return Drawing(draw, sum(degrees.values()), (x0, x1, y0, y1), 1 / step)


def _lanczos_response(k: np.ndarray) -> np.ndarray:
    """Return the transform of the flux-conserving Lanczos-3 kernel.

    A PSFEx model is defined by that interpolation, which makes it slightly sharper.
    """
    # The kernel spans six pixels, each sampled 32 times.
    x = (np.arange(-96, 96) + 0.5) / 32
    return np.cos(np.outer(k, x)) @ lanczos(x, np.zeros(1), 3)[:, 0] / 32


def _read_sdss(model: ModelHdu) -> Drawing:
    """Read eigenimages whose weights are polynomials in thousands of pixels."""
    rows = model.hdu.data
    planes = [np.reshape(r["RROWS"], (r["RNROW"], r["RNCOL"])) for r in rows]
    weights = [np.array(r["c"][: r["nrow_b"], : r["ncol_b"]], float) for r in rows]

    def draw(x: float, y: float) -> np.ndarray:
        column, row = (x + 0.5) / 1000, (y + 0.5) / 1000
        terms = [np.polynomial.polynomial.polyval2d(row, column, w) for w in weights]
        return np.tensordot(terms, planes, 1)

    degree = max(np.add(*np.nonzero(w)).max(initial=0) for w in weights)
    return Drawing(draw, int(degree), _SDSS_FRAME)


def _read_des(path: PathLike, wcs: WCSLike | None) -> Drawing:
    """Read the DES polar-shapelet model, which is in sky axes, with GalSim."""
    if (wcs := celestial_wcs(wcs)) is None:
        raise InputError(
            f"the PSF in {path} is in sky coordinates; give wcs, the data's WCS"
        )
    galsim = import_extra("galsim", "simulate")
    with reading(path):
        model = import_extra("galsim.des", "simulate").DES_Shapelet(str(path))

    half_pixel = np.linalg.svd(sky_jacobian(wcs, 0, 0)[0] / 2, compute_uv=False)[-1]
    # Eight sigma hold every order that DES fits.
    size = 2 * int(8 * model.sigma / half_pixel) + 1

    def draw(x: float, y: float) -> np.ndarray:
        local = galsim.JacobianWCS(*sky_jacobian(wcs, x, y).ravel() / 2)
        profile = model.getPSF(galsim.PositionD(x + 1, y + 1))
        return profile.drawImage(nx=size, ny=size, wcs=local, method="no_pixel").array

    box = model.bounds
    bounds = box.xmin - 1.0, box.xmax - 1.0, box.ymin - 1.0, box.ymax - 1.0
    return Drawing(draw, model.fit_order, bounds, 2.0)

"""Measure a few fixed fields through the public interface.

Run as a script on a release, this writes the numbers that later code is held to. The
fields are sums of Gaussians, so they depend on NumPy's generator alone.
"""

import sys
import warnings
from functools import cache

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

import astropy_shapelets as sh

COLUMNS = ("x", "y", "snr", "size", "e1", "e2", "r11", "r12", "r21", "r22", "flags")
SHAPE = (520, 1180)


def _add(image, x, y, flux, covariance, varying):
    """Add a Gaussian source, seen through a PSF of two Gaussians."""
    drift = varying * (x / image.shape[1] - 0.5)
    core = 1.9 * np.array([[1.04 + 0.2 * drift, 0.03], [0.03, 0.96 + 0.1 * drift]])
    box = tuple(
        slice(max(int(c) - 22, 0), min(int(c) + 23, n))
        for c, n in zip((y, x), image.shape, strict=True)
    )
    offsets = np.moveaxis(np.mgrid[box][::-1], 0, -1) - (x, y)
    for share, psf in ((0.8, core), (0.2, 4 * core)):
        total = covariance + psf
        chi2 = np.einsum("...i,ij,...j", offsets, np.linalg.inv(total), offsets)
        norm = 2 * np.pi * np.sqrt(np.linalg.det(total))
        image[box] += share * flux * np.exp(-chi2 / 2) / norm


@cache
def field(varying):
    """Return a noise-free field sheared by g1 = 0.05, its noise and its galaxies."""
    rng = np.random.default_rng(10)
    image, shear = np.zeros(SHAPE), np.diag([1.05, 0.95])
    places = rng.uniform(0, 1, (560, 2)) * SHAPE[::-1]
    for number, (x, y) in enumerate(places):
        if number % 8 == 0:
            flux, axes = 10 ** rng.uniform(3, 4.5), np.zeros((2, 2))
        else:
            flux = 10 ** rng.uniform(1.7, 3.3)
            axes = rng.uniform(1, 2.5) * (np.eye(2) + rng.normal(0, 0.2, (2, 2)))
        _add(image, x, y, flux, shear @ axes @ axes.T @ shear, varying)
    return image, rng.normal(size=SHAPE), places[1::8]


def psf_image():
    image = np.zeros((41, 41))
    _add(image, 20, 20, 1.0, np.zeros((2, 2)), False)
    return image


def _wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 40]
    wcs.wcs.cd = np.array([[-0.17, 0.1], [0.11, 0.175]]) / 3600
    return wcs


def _shear_columns(table):
    mean = sh.mean_shear(table)
    found = {name: table[name] for name in COLUMNS}
    return found | {"mean": [mean.g1, mean.g2, mean.g1_err, mean.g2_err]}


def given_psf():
    image, noise, _ = field(False)
    table = sh.ShearEstimator(psf_image()).measure(image + noise, error=1.0)
    shear_map = sh.shear_map(table, cell_size=130)
    profile = sh.shear_profile(table, (600, 250))
    return _shear_columns(table) | {
        "map": [shear_map.g1, shear_map.g2],
        "profile": [np.array(profile[name]) for name in profile.colnames],
    }


def masks_and_sky_axes():
    image, noise, _ = field(False)
    noise = ndimage.convolve1d(noise, [0.25, 0.93, 0.25], axis=1)
    error = np.sqrt(1 + image / 20)
    mask = np.zeros(SHAPE, bool)
    mask[:, 300] = mask[200:260, 700:790] = mask[::37, ::41] = True
    estimator = sh.ShearEstimator(psf_image(), n_max=4, snr_min=7, size_min=0.1)
    data = image + noise * error
    return _shear_columns(estimator.measure(data, error=error, mask=mask, wcs=_wcs()))


def trained():
    image, noise, _ = field(False)
    found = {}
    for kind in (sh.ShearEstimator, sh.LinearShearEstimator):
        estimator = kind(psf_image(), gain=20).train(image + noise, error=1.0)
        table = estimator.measure(image + noise, error=1.0)
        found |= {f"{kind.__name__} {k}": table[k] for k in ("e1", "r11")}
        found[f"{kind.__name__} weights"] = estimator.weights
    return found


def whole_image(catalog=None):
    image, noise, _ = field(True)
    result = sh.measure_image(image + noise + 100 + np.arange(SHAPE[1]) / 500, catalog)
    y, x = np.mgrid[-5:6, -5:6]
    return _shear_columns(result.catalog) | {
        "psf": result.psf.at(200, 100)(x, y),
        "stars": result.psf.stars["used"],
    }


def decomposition():
    image, noise, places = field(False)
    data = image + noise
    x, y = places[np.argmax(image[tuple(places.T[::-1].astype(int))])].astype(int)
    stamp = data[max(y - 15, 0) : y + 16, max(x - 15, 0) : x + 16]
    model = sh.decompose(stamp, psf=psf_image(), error=1.0)
    catalog = Table({"x": places[:12, 0], "y": places[:12, 1]})
    table = sh.decompose_catalog(data, catalog, psf=psf_image(), error=1.0)
    return {"parameters": model.parameters, "flux": table["flux"]}


def spectral_line():
    from astropy.nddata import StdDevUncertainty
    from specutils import Spectrum

    axis = np.linspace(4950, 5050, 200)
    flux = 9 * np.exp(-((axis - 5003) ** 2) / 50) * (1 + (axis - 5003) / 30)
    flux += np.random.default_rng(11).normal(0, 0.1, len(axis))
    error = StdDevUncertainty(np.full(len(axis), 0.1))
    spectrum = Spectrum(flux * u.Jy, axis * u.AA, uncertainty=error)
    return {"parameters": sh.decompose_line(spectrum).parameters}


CASES = (
    given_psf,
    masks_and_sky_axes,
    trained,
    whole_image,
    decomposition,
    spectral_line,
)


def run(case, *arguments):
    """Return a case's arrays, by their names in the recorded file."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", sh.ShapeletsWarning)
        found = case(*arguments)
    return {f"{case.__name__}: {k}": np.array(v, float) for k, v in found.items()}


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **{k: v for c in CASES for k, v in run(c).items()})

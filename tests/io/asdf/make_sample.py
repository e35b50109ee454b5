"""Write the sample file of the newest format version, unless it exists.

Usage: python tests/io/asdf/make_sample.py

A sample holds one object under every tag, and what each computed when it was saved.
It is made once and never rewritten: it stands for the files that users already have.
"""

from pathlib import Path

import asdf
import numpy as np
from astropy import units as u
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

import astropy_shapelets as sh
from astropy_shapelets.io.asdf import FORMAT_VERSIONS
from astropy_shapelets.io.asdf.psfs import savable_psf


def make_models(field):
    image = field.psf_image(0, 0)
    grid = {"grid_xypos": [(0, 0), (9, 0), (0, 9), (9, 9)], "oversampling": 1}
    middle = len(image) // 2
    core = image[middle - 3 : middle + 4, middle - 3 : middle + 4]
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 2, 0], terms[2, 1, 1] = 1, 0.03, 0.02
    pieces = [sh.VaryingShapeletPSF([terms], [b], (0, 63, 0, 63)) for b in (1.6, 1.8)]
    doubtful = [[False, False], [False, True]]
    return {
        "piecewise_psf": sh.PiecewiseShapeletPSF(
            pieces, [[0, 1], [0, 1]], cell_size=50, doubtful=doubtful, x_0=0.5
        ),
        "line": sh.Shapelet1D(3, beta=2, c0=3 * u.Jy, c3=0.5 * u.Jy, name="line"),
        "galaxy": sh.decompose(core, n_max=2, beta=1.5, center=(3, 3), error=1e-3),
        "elliptical": sh.EllipticalShapelet2D(1, beta=2, g1=0.2, c0_0=3, c0_1=1),
        "psf": sh.ShapeletPSF([terms[0], [[0.1]]], [1.4, 2.5], flux=2, x_0=0.5),
        "varying_psf": sh.VaryingShapeletPSF([terms], [1.6], (0, 63, 0, 63), x_0=1),
        "image_psf": ImagePSF(core, x_0=0.25),
        "gridded_psf": GriddedPSFModel(NDData(np.array([core] * 4), meta=grid)),
    }


def make_tree():
    field = sh.simulate_field(
        (256, 256), seed=1, galaxy_magnitudes=(20, 23.5), galaxy_density=150
    )
    models = make_models(field)
    points = np.array([[0.0, 1.5, -2.0], [0.5, -1.0, 2.0]])
    image = field.data[:80, :80].astype(np.float32)
    options = {"n_max": 2, "noise": "white"}
    estimators = {
        "untrained": sh.ShearEstimator(models["varying_psf"], **options),
        "piecewise": sh.ShearEstimator(models["piecewise_psf"], **options),
        "trained": sh.ShearEstimator(models["psf"], **options),
        "linear": sh.LinearShearEstimator(models["psf"], **options),
    }
    for name in ("trained", "linear"):
        estimators[name].train(field.data, error=32.0)
    halo = sh.NFWLens(3e14, 5, z_lens=0.3, z_source=([0.5, 1.5], [1, 3]))
    return {
        "halo": {"model": halo, "radius": 2 * u.arcmin, "value": halo(2 * u.arcmin)},
        "models": {name: savable_psf(model) for name, model in models.items()},
        "points": points,
        "values": {name: m(*points[: m.n_inputs]) for name, m in models.items()},
        "estimators": estimators,
        "image": image,
        "error": 32.0,
        "tables": {
            name: e.measure(image, error=32.0) for name, e in estimators.items()
        },
    }


def write_sample(folder):
    path = Path(folder) / f"format-{FORMAT_VERSIONS[0]}.asdf"
    file = asdf.AsdfFile(make_tree())
    path.parent.mkdir(exist_ok=True)
    with path.open("xb") as stream:
        file.write_to(stream, all_array_compression="zlib")
    return path


if __name__ == "__main__":
    print(write_sample(Path(__file__).parent / "samples"))

"""Whether the errors of a halo's fit cover, from many catalogues of lensed ellipses.

Usage: python benchmarks/mass_errors.py [--fits 400] [--cases fixed free centre null]

No pixels are drawn, so this is cheap enough to measure a rate of coverage. The shear is
GalSim's, and each source's response is noisy, as the estimator's is.
"""

import argparse
import warnings

import galsim
import numpy as np
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.table import QTable

import astropy_shapelets as sh

CONCENTRATION, Z_LENS, Z_SOURCE = 4.0, 0.3, 1.0
# Sources over a field 20 arcminutes square: 10 to the square arcminute.
SOURCES, HALF_SIDE = 4000, 600
CASES = {
    "fixed": (1e15, {"concentration": CONCENTRATION}),
    "light": (3e14, {"concentration": CONCENTRATION}),
    "free": (1e15, {}),
    "centre": (1e15, {"concentration": CONCENTRATION, "fit_center": True}),
    "null": (2e13, {}),
}


def catalogs(mass, count):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-HALF_SIDE, HALF_SIDE, (2, 20 * SOURCES))
    shears = [1, 1j] @ np.array(
        galsim.NFWHalo(0.7 * mass, CONCENTRATION, Z_LENS).getShear((x, y), Z_SOURCE)
    )
    for _ in range(count):
        rows = rng.choice(len(x), SOURCES, replace=False)
        shape, g = [0.3, 0.3j] @ rng.normal(size=(2, SOURCES)), shears[rows]
        shape /= np.hypot(1, abs(shape))
        e = (shape + g) / (1 + g.conj() * shape)
        e = 2 * e / (1 + abs(e) ** 2)
        table = QTable({"x": x[rows], "y": y[rows], "e1": e.real, "e2": e.imag})
        for i, j in np.ndindex(2, 2):
            exact = 2 * ((i == j) - table[f"e{i + 1}"] * table[f"e{j + 1}"])
            table[f"r{i + 1}{j + 1}"] = exact + rng.normal(0, 2, SOURCES)
        yield table


def share(hits):
    hits = np.ravel(hits)
    return f"{hits.mean():.3f} +- {hits.std() / np.sqrt(len(hits)):.3f}"


def run(name, count):
    mass, options = CASES[name]
    options |= {"z_lens": Z_LENS, "z_source": Z_SOURCE, "pixel_scale": 1 * u.arcsec}
    start = (10, -10) if name == "centre" else (0, 0)
    fits = [
        sh.fit_nfw(
            table, start, cosmology=FlatLambdaCDM(70, 0.3), r_min=0.1 * u.Mpc, **options
        )
        for table in catalogs(mass, count)
    ]

    def each(key):
        return u.Quantity([getattr(fit, key) for fit in fits]).value

    best, error = each("mass") / mass, each("mass_err") / mass
    low, high = each("mass_interval").T / mass
    print(f"{name}: S/N {np.median(each('significance')):.1f}")
    print(f"  median mass over truth {np.median(best):.3f}")
    means = {
        "mass over truth": best,
        "detected": each("significance") >= 3,
        "within the interval": (low < 1) & (high > 1),
        "within one error": abs(best - 1) < error,
        "within two errors": abs(best - 1) < 2 * error,
        "under the upper limit": each("upper_limit") > mass,
        "chi-square per degree of freedom": each("chi2") / each("dof"),
    }
    if name == "free":
        miss = abs(each("concentration") - CONCENTRATION)
        means["concentration within its error"] = miss < each("concentration_err")
    if name == "centre":
        means["centre within its error"] = abs(each("center")) < each("center_err")
        means["that error in arcseconds"] = each("center_err")
    for label, values in means.items():
        print(f"  {label} {share(values)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in arguments.cases:
        run(case, arguments.fits)

"""Compare the halo and its fit with other codes.

Usage: python benchmarks/mass_references.py [galsim] [clmm] [xlens]

The last two need ASTROPY_SHAPELETS_DATA. CLMM (pip install clmm pyccl) has many
dependencies, so CLMM_PYTHON may name the Python of another environment that holds it.
"""

import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

H0, OMEGA_M = 70.0, 0.3
# In arcseconds; and the noise that its variance plane states, which its images lack.
XLENS_PIXEL, XLENS_NOISE = 0.168, 0.0686
WTG_REDSHIFTS = {
    "a1835": 0.2523,
    "a2204": 0.1524,
    "macs0429": 0.399,
    "macs1115": 0.3551,
    "macs1423": 0.539,
    "macs1427": 0.487,
    "macs1532": 0.363,
    "macs1621": 0.461,
    "macs1720": 0.391,
    "ms2137": 0.313,
    "rxj1347": 0.451,
    "rxj2129": 0.235,
}


def data(folder):
    return Path(os.environ["ASTROPY_SHAPELETS_DATA"]) / folder


def cosmology():
    from astropy.cosmology import FlatLambdaCDM

    return FlatLambdaCDM(H0, OMEGA_M)


def galsim_halos():
    import galsim
    from astropy import units as u

    from astropy_shapelets import NFWLens

    rng, worst = np.random.default_rng(1), np.zeros((2, 3))
    excess = []
    for _ in range(200):
        mass, c, z = (
            10 ** rng.uniform(12, 15.5),
            rng.uniform(1, 12),
            rng.uniform(0.05, 1),
        )
        z_source = z + rng.uniform(0.05, 3)
        theirs = galsim.NFWHalo(mass * H0 / 100, c, z)
        ours = NFWLens(mass, c, z_lens=z, z_source=z_source, cosmology=cosmology())
        radius = np.geomspace(0.02, 30, 50) * theirs.rs_arcsec
        with warnings.catch_warnings(action="ignore"):
            kappa = theirs.getConvergence((0 * radius, radius), z_source)
            gamma = theirs.getShear((0 * radius, radius), z_source, reduced=False)[0]
        radius = radius * u.arcsec
        for row in worst:
            ratios = [ours.convergence(radius) / kappa, ours.shear(radius) / gamma]
            ratios.append(
                (ours.reduced_shear(radius) * (1 - kappa) / gamma)[kappa < 0.7]
            )
            row[:] = np.maximum(row, [abs(ratio - 1).max() for ratio in ratios])
            # GalSim rounds the constants in r200, so its halo holds a little more mass.
            scale = ours.r200 / c * cosmology().arcsec_per_kpc_proper(z)
            ours.mass = (
                ours.mass.quantity * (theirs.rs_arcsec / scale.to_value(u.arcsec)) ** 3
            )
        excess.append(ours.mass.value / mass - 1)
    print("200 halos from 0.02 to 30 scale radii, largest differences from GalSim:")
    for name, row in zip(["the same mass", "the same r200"], worst, strict=True):
        print(
            "  {}: convergence {:.1e}, shear {:.1e}, reduced shear {:.1e}".format(
                name, *row
            )
        )
    print(
        f"  GalSim's halos hold {min(excess):.2%} to {max(excess):.2%} more than asked"
    )


def read_wtg(name):
    """Return the rows (arcmin, shear, error) and (z, count) of one cluster."""
    (path,) = data("wtg_shear_profiles").glob(f"{name}*.lens")
    parts = re.split(r"\w+ =", path.read_text())[1:]
    shear, sources = (np.array(part.split(), float) for part in parts)
    return shear.reshape(-1, 3).T, sources.reshape(-1, 2).T


def clmm_fits():
    """Print CLMM's masses as JSON. Nothing here comes from astropy_shapelets."""
    import clmm
    from scipy.optimize import least_squares

    cosmo = clmm.Cosmology(H0=H0, Omega_dm0=OMEGA_M - 0.045, Omega_b0=0.045, Omega_k0=0)
    halo = clmm.Modeling(massdef="critical", delta_mdef=200, halo_profile_model="nfw")
    halo.set_cosmo(cosmo)
    found = {}
    for name, z_lens in WTG_REDSHIFTS.items():
        (arcmin, shear, error), (z, count) = read_wtg(name)
        radius = cosmo.rad2mpc(np.radians(arcmin / 60), z_lens)
        behind = (z > z_lens) & (count > 0)

        args = radius, shear, error, z_lens, z[behind], count[behind] / count.sum()

        def pulls(p, args=args):
            radius, shear, error, z_lens, z, share = args
            halo.set_mass(10 ** p[0])
            halo.set_concentration(np.exp(p[1]) if len(p) > 1 else 4.0)
            pairs = np.broadcast_arrays(radius[:, None], z)
            g = halo.eval_reduced_tangential_shear(
                pairs[0].ravel(), z_lens, pairs[1].ravel()
            )
            return (g.reshape(len(radius), -1) @ share - shear) / error

        tight = {"xtol": 1e-10, "ftol": 1e-12, "diff_step": 1e-6}
        fixed = least_squares(pulls, [15.0], **tight)
        bounds = [12, np.log(0.3)], [16.6, np.log(40)]
        free = least_squares(pulls, [fixed.x[0], np.log(4)], bounds=bounds, **tight)
        mass = 10 ** fixed.x[0]
        mass_err = mass * np.log(10) / np.linalg.norm(fixed.jac)
        found[name] = [mass, mass_err, 10 ** free.x[0], np.exp(free.x[1])]
    print(json.dumps(found))


def clmm_profiles():
    from astropy import units as u
    from astropy.table import QTable

    from astropy_shapelets import fit_nfw

    command = [os.environ.get("CLMM_PYTHON", sys.executable), __file__, "clmm-fits"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    print("Masses in 1e14 Msun.  c = 4: ours, CLMM.  Free: ours, CLMM; then c.")
    ratios = []
    for name, (mass, mass_err, free_mass, c) in json.loads(output).items():
        (arcmin, shear, error), sources = read_wtg(name)
        profile = QTable({"radius": arcmin * u.arcmin, "g_t": shear, "g_t_err": error})
        options = {"z_lens": WTG_REDSHIFTS[name], "z_source": tuple(sources)}
        with warnings.catch_warnings(action="ignore"):
            fixed, free = (
                fit_nfw(profile, concentration=given, cosmology=cosmology(), **options)
                for given in (4, None)
            )
        print(
            f"{name:9} {fixed.significance:4.1f} sigma"
            f"  {fixed.mass.value / 1e14:6.3f} +- {fixed.mass_err.value / 1e14:.2f}"
            f"  {mass / 1e14:6.3f} +- {mass_err / 1e14:.2f}"
            f"  |  {free.mass.value / 1e14:6.2f} {free_mass / 1e14:6.2f}"
            f"  {free.concentration:5.2f} {c:5.2f}"
        )
        ratio = free.mass.value / free_mass if free.detected else np.nan
        ratios.append([fixed.mass.value / mass, ratio])
    worst = np.nanmax(abs(np.array(ratios) - 1), axis=0)
    print("largest difference in mass: {:.2%} with c = 4, {:.2%} free".format(*worst))


def xlens_halo():
    """Fit the halo that xlens simulated, under many draws of noise."""
    from astropy import units as u
    from astropy.cosmology import Planck18
    from astropy.io import fits
    from astropy.wcs import WCS
    from scipy.optimize import least_squares

    from astropy_shapelets import NFWLens, fit_nfw, measure_image, read_dataset

    folder = data("xlens_nfw_halo")
    truth = read_dataset(folder / "sim_0_rot0_Coadd_truthCatalog.parq").to_table()
    kappa, gamma = np.array(truth["kappa"]), np.hypot(truth["gamma1"], truth["gamma2"])
    images = []
    for twin in (0, 1):
        with fits.open(folder / f"sim_0_rot{twin}_Coadd_calexp.fits") as hdus:
            images.append(np.array(hdus["IMAGE"].data, float))
            psf = np.array(hdus["FixedKernel"].data[0][-1]).reshape(49, 49)
            wcs = WCS(hdus["IMAGE"].header, fix=False)
    options = {"z_lens": 0.25, "z_source": 1.0, "cosmology": Planck18}

    # xlens gives each galaxy the shear at its place before deflection, so the halo that
    # its images show is a little heavier than the one that it was given.
    for name, label in [("prelensed_image", "unlensed"), ("image", "image")]:

        def misfit(p, name=name):
            radius = np.hypot(truth[f"{name}_x"] - p[2], truth[f"{name}_y"] - p[3])
            halo = NFWLens(p[0] * 1e14, p[1], **options)
            radius = np.array(radius) * XLENS_PIXEL * u.arcsec
            return np.r_[halo.convergence(radius) - kappa, halo.shear(radius) - gamma]

        mass, c, x, y = least_squares(misfit, [8, 1, 500, 500]).x
        print(
            f"truth at {label} places: {mass:.2f}e14, c = {c:.2f}, ({x:.1f}, {y:.1f})"
        )
    options |= {"center": wcs.pixel_to_world(499.5, 499.5), "concentration": 1.0}
    # The second image is the first turned about the halo, so their shape noise is one.
    for number, image in enumerate(images):
        found = []
        for seed in range(8):
            noise = np.random.default_rng([seed, number]).normal(
                0, XLENS_NOISE, image.shape
            )
            with warnings.catch_warnings(action="ignore"):
                table = measure_image(image + noise, psf=psf, wcs=wcs).catalog
                fit = fit_nfw(table, **options)
            found.append([fit.mass.value / 1e14, fit.mass_err.value / 1e14])
        mass, error = np.transpose(found)
        print(
            f"image {number}: {mass.mean():.1f}e14 Msun, error {error.mean():.1f}, "
            f"scatter {mass.std(ddof=1):.1f}; sigmas from 8e14:",
            ((mass - 8) / error).round(1),
        )


if __name__ == "__main__":
    parts = {"galsim": galsim_halos, "clmm": clmm_profiles, "xlens": xlens_halo}
    for part in sys.argv[1:] or parts:
        (parts | {"clmm-fits": clmm_fits})[part]()

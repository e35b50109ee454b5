"""Measure the flux of the faint member of a blend.

Run ``python benchmarks/decomposition_blends.py [HOST ...]``. GalSim draws a bright
galaxy and a small exponential one of S/N 25, at random angles, under a Moffat PSF. The
real hosts need ASTROPY_SHAPELETS_DATA, and are from the HST/ACS COSMOS survey.
"""

import os
import sys
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits

from astropy_shapelets import DecompositionFlag, decompose_catalog

SIZE, PAIRS, FAINT = 96, 12, 300.0
SEEING = galsim.Moffat(3, fwhm=3.2).shear(g1=0.03)
PSF = SEEING.drawImage(nx=41, ny=41, scale=1).array
# The flux ratio, and the distance in pixels; the bright one's half-light radius is 5.
GEOMETRIES = ((3, 6), (10, 10), (100, 16))


def turned(profile, rng):
    return profile.shear(
        q=rng.uniform(0.4, 1), beta=rng.uniform(0, 180) * galsim.degrees
    )


def bulge_and_disc(rng):
    bulge = galsim.DeVaucouleurs(half_light_radius=2, flux=0.3)
    return turned(bulge, rng) + turned(
        galsim.Exponential(half_light_radius=6.5, flux=0.7), rng
    )


def hosts():
    """Return the kinds of bright galaxy, as functions of a random generator."""
    kinds = {
        "exponential": lambda rng: turned(galsim.Exponential(half_light_radius=5), rng),
        "de Vaucouleurs": lambda rng: turned(
            galsim.DeVaucouleurs(half_light_radius=5), rng
        ),
        "bulge and disc": bulge_and_disc,
    }
    if folder := os.environ.get("ASTROPY_SHAPELETS_DATA"):
        path = Path(folder, "cosmos_real_galaxies")
        name = "real_galaxy_catalog_26_extension_example"
        sizes = fits.getdata(path / f"{name}_fits.fits")["flux_radius"]

        stamps = fits.open(path / "real_galaxy_images_extension.fits")
        rows = fits.getdata(path / f"{name}.fits")
        brightest = np.argsort(rows["mag"])[:8]

        def real(rng):
            index = rng.choice(brightest)
            image = galsim.Image(stamps[rows["gal_hdu"][index]].data.astype(float))
            radius = np.ravel(sizes[index])[0]
            profile = galsim.InterpolatedImage(image, scale=5 / radius, flux=1)
            return profile.rotate(rng.uniform(0, 360) * galsim.degrees)

        kinds["real"] = real
    return kinds


def blend(host, ratio, distance, rng):
    """Return an image with no noise, and the places of the two galaxies."""
    first = SIZE / 2 + rng.uniform(-0.5, 0.5, 2)
    angle = rng.uniform(0, 2 * np.pi)
    second = first + distance * np.array([np.cos(angle), np.sin(angle)])
    faint = turned(galsim.Exponential(half_light_radius=rng.uniform(1.5, 2.5)), rng)
    image = galsim.ImageD(SIZE, SIZE, xmin=0, ymin=0, scale=1)
    for galaxy, place in ((host(rng) * ratio, first), (faint, second)):
        seen = galsim.Convolve(galaxy * FAINT, SEEING)
        seen.drawImage(image, center=tuple(place), add_to_image=True)
    return image.array, np.array([first, second])


def main():
    for name, host in hosts().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        for ratio, distance in GEOMETRIES:
            rng, rows = np.random.default_rng(ratio), []
            for _ in range(PAIRS):
                image, places = blend(host, ratio, distance, rng)
                noise = rng.normal(size=image.shape)
                # A catalogue's positions are not exact.
                places += rng.normal(0, 0.3, places.shape)
                for sign in (1, -1):
                    table = decompose_catalog(
                        image + sign * noise, places, error=1.0, psf=PSF
                    )
                    total = table["flux"].sum() / (1 + ratio)
                    failed = bool(table["flags"][1] & DecompositionFlag.FAILED)
                    rows.append((table["flux"][1], table["flux_err"][1], total, failed))
            flux, error, total, failed = np.transpose(rows) / np.c_[[FAINT] * 3 + [1]]
            pairs = flux.reshape(-1, 2).mean(1)
            print(
                f"{name:15} {ratio:3}:1 at {distance:2} px: faint flux "
                f"{pairs.mean():.3f} +- {pairs.std(ddof=1) / np.sqrt(PAIRS):.3f}, rms "
                f"pull {np.sqrt(np.mean(((flux - 1) / error) ** 2)):.2f}, both "
                f"{total.mean():.3f}, {failed.sum():.0f} of {len(failed)} failed",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Measure the flux and shape that a decomposition keeps, beside a Sersic fit.

Run ``python benchmarks/decomposition_bias.py [S/N ...]``. GalSim draws whole galaxies
with a half-light radius of 4 pixels and an axis ratio of 0.5, at random angles and
offsets, under a Moffat PSF which each method takes out.
"""

import sys
import time

import galsim
import numpy as np
from astropy.modeling.models import Sersic2D
from scipy.optimize import least_squares
from scipy.signal import fftconvolve
from scipy.special import gamma, gammaincinv

from astropy_shapelets import decompose, decompose_catalog

SIZE, DRAWS, MIDDLE = 64, 16, 31.5
SEEING = galsim.Moffat(3.5, fwhm=3)
PSF = SEEING.drawImage(nx=41, ny=41, scale=1).array
GALAXIES = {
    "exponential": galsim.Exponential(half_light_radius=4),
    "de Vaucouleurs": galsim.DeVaucouleurs(half_light_radius=4),
    "bulge and disc": galsim.DeVaucouleurs(half_light_radius=1.5, flux=0.3)
    + galsim.Exponential(half_light_radius=5, flux=0.7),
}
# The Sersic model is sampled this many times to a pixel, which its cusp needs.
FINE = 5
FINE_PSF = SEEING.drawImage(nx=25 * FINE, ny=25 * FINE, scale=1 / FINE).array


def from_model(model):
    xx, xy, yy = model.second_moments
    e = min(np.hypot(xx - yy, 2 * xy) / abs(xx + yy), 1)
    return model.flux, 1 - np.sqrt((1 - e) / (1 + e)), model.flux_err


def from_table(image, sigma, **options):
    row = decompose_catalog(image, [(MIDDLE, MIDDLE)], error=sigma, psf=PSF, **options)[
        0
    ]
    return row["flux"], row["ellipticity"], row["flux_err"]


def sersic_fit(image, sigma):
    """Fit astropy's Sersic2D, convolved on a fine grid, by SciPy's least squares."""
    y, x = (np.indices((SIZE * FINE,) * 2) - FINE // 2) / FINE

    def residuals(p):
        flux, radius, n, x_0, y_0, ellipticity, angle = p
        b = gammaincinv(2 * n, 0.5)
        area = 2 * np.pi * n * np.exp(b) * b ** (-2 * n) * gamma(2 * n) * radius**2
        peak = flux / (area * (1 - ellipticity))
        fine = Sersic2D.evaluate(x, y, peak, radius, n, x_0, y_0, ellipticity, angle)
        fine = fftconvolve(fine, FINE_PSF, "same")
        return (
            fine.reshape(SIZE, FINE, SIZE, FINE).mean((1, 3)) - image
        ).ravel() / sigma

    dy, dx = np.indices(image.shape) - MIDDLE
    light = image * np.exp(-(dx**2 + dy**2) / 50)
    angle = np.angle(np.sum(light * (dx + 1j * dy) ** 2)) / 2
    start = [image.sum().clip(0.3), 5, 2, MIDDLE, MIDDLE, 0.3, angle]
    bounds = [0, 0.5, 0.4, 20, 20, 0, -9], [9, 40, 7, 40, 40, 0.9, 9]
    fit = least_squares(residuals, start, bounds=bounds, x_scale="jac", ftol=1e-5)
    return fit.x[0], fit.x[5], np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])


METHODS = {
    "decompose": lambda i, s: from_model(decompose(i, error=s, psf=PSF)),
    "decompose, elliptical": lambda i, s: from_model(
        decompose(i, error=s, psf=PSF, elliptical=True)
    ),
    "catalog": from_table,
    "catalog, elliptical": lambda i, s: from_table(i, s, elliptical=True),
    "Sersic fit": sersic_fit,
}


def draw(galaxy, snr, rng):
    """Yield images and their noise, in pairs whose noise has opposite signs."""
    for _ in range(DRAWS // 2):
        flat = galaxy.shear(q=0.5, beta=rng.uniform(0, 180) * galsim.degrees)
        offset = rng.uniform(-0.5, 0.5, 2)
        seen = galsim.Convolve(flat, SEEING)
        image = seen.drawImage(nx=SIZE, ny=SIZE, scale=1, offset=offset).array
        sigma = float(np.linalg.norm(image)) / snr
        noise = rng.normal(0, sigma, image.shape)
        yield from ((image + noise, sigma), (image - noise, sigma))


def main(snrs):
    for snr in snrs:
        for name, galaxy in GALAXIES.items():
            images = list(draw(galaxy, snr, np.random.default_rng(1)))
            for method, measure in METHODS.items():
                if snr != 100 and method != "catalog, elliptical":
                    continue
                measure(*images[0])
                start = time.process_time()
                found = np.array([measure(*each) for each in images]) * [1, 2, 1]
                seconds = (time.process_time() - start) / DRAWS
                pairs = found.reshape(-1, 2, 3).mean(1)
                mean, error = pairs.mean(0), pairs.std(0, ddof=1) / np.sqrt(len(pairs))
                print(
                    f"S/N {snr:4} {name:15} {method:22} flux {mean[0]:.3f} +- "
                    f"{error[0]:.3f} (scatter {found[:, 0].std():.3f}, quoted "
                    f"{mean[2]:.3f}) ellipticity {mean[1]:.3f} +- {error[1]:.3f} "
                    f"{1e3 * seconds:.0f} ms",
                    flush=True,
                )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [100, 20, 1000])

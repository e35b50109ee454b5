"""Measure what truncating at the automatic order does to flux and shape.

Run ``python benchmarks/decomposition_bias.py``. GalSim draws galaxies with a half-light
radius of 3 pixels and g = 0.2 under a Moffat PSF, which `decompose` takes out.
"""

import galsim
import numpy as np

from astropy_shapelets import decompose

SIZE, SHEAR, DRAWS = 56, 0.2, 40
PSF = galsim.Moffat(3.5, fwhm=3)
GALAXIES = {
    "Gaussian": galsim.Gaussian(half_light_radius=3),
    "exponential": galsim.Exponential(half_light_radius=3),
    "de Vaucouleurs": galsim.DeVaucouleurs(half_light_radius=3, trunc=24),
}


def measure(galaxy, snr, rng):
    """Return the order, and flux and ellipticity over the truth, for one draw."""
    seen = galsim.Convolve(galaxy.shear(g1=SHEAR), PSF)
    offset = rng.uniform(-0.5, 0.5, 2)
    image = seen.drawImage(nx=SIZE, ny=SIZE, scale=1, offset=offset).array
    sigma = np.linalg.norm(image) / snr
    model = decompose(
        image + rng.normal(0, sigma, image.shape),
        error=sigma,
        psf=PSF.drawImage(nx=41, ny=41, scale=1).array,
    )
    xx, _, yy = model.second_moments
    return model.n_max, model.flux, (xx - yy) / (xx + yy) * (1 + SHEAR**2) / (2 * SHEAR)


def main():
    rng = np.random.default_rng(1)
    for name, galaxy in GALAXIES.items():
        for snr in (30, 100, 1000):
            draws = np.array([measure(galaxy, snr, rng) for _ in range(DRAWS)])
            mean, error = draws.mean(0), draws.std(0, ddof=1) / np.sqrt(DRAWS)
            print(
                f"{name:15} S/N {snr:4}: median order {np.median(draws[:, 0]):2.0f}, "
                f"flux {mean[1]:.3f} +- {error[1]:.3f}, "
                f"ellipticity {mean[2]:.2f} +- {error[2]:.2f}"
            )


if __name__ == "__main__":
    main()

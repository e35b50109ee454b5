"""How well the PSF's Fourier transform is recovered from stars, against GalSim.

``stamps`` fits isolated stars, ``fields`` runs `build_psf` on simulated images,
``starless`` counts false stellar loci, and ``cost`` times a 2048 x 4096 chip.

The error in the transform is expressed as a change of size and of ellipticity, weighted
as the shear estimator weights wavenumbers. Each noise field is used with both signs,
which cancels most of the scatter and none of the bias.
"""

import argparse
import time
import warnings

import galsim
import numpy as np
from scipy.ndimage import gaussian_filter

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    VaryingShapeletPSF,
    build_psf,
    simulate_field,
)

FAST = galsim.GSParams(folding_threshold=0.02)
PROFILES = {
    "Moffat 2.5": lambda fwhm: galsim.Moffat(2.5, fwhm=fwhm),
    "Kolmogorov": lambda fwhm: galsim.Kolmogorov(fwhm=fwhm),
    "optics": lambda fwhm: galsim.OpticalPSF(
        lam_over_diam=fwhm / 1.03,
        obscuration=0.3,
        defocus=0.05,
        astig1=0.04,
        coma1=0.04,
        trefoil2=0.03,
        gsparams=FAST,
    ),
}


def wavenumbers(fwhm):
    return np.linspace(-1, 1, 41) * min(6 / (0.7 * fwhm), np.pi)


def true_transform(profile, k):
    seen = galsim.Convolve(profile, galsim.Pixel(1))
    return seen.drawKImage(nx=len(k), ny=len(k), scale=k[1] - k[0]).array


def compare(found, true, k, fwhm):
    """Return the errors in size, g1 and g2 that best explain two transforms' ratio."""
    kx, ky = np.meshgrid(k, k)
    k2 = kx**2 + ky**2
    rows = (k2 > 0) & (k2 * fwhm**2 < 36) & (np.abs(true) > 1e-3)
    kx, ky, k2, true = kx[rows], ky[rows], k2[rows], np.abs(true[rows])
    angles = np.stack([k2, kx**2 - ky**2, 2 * kx * ky], axis=1) / k2[:, None]
    design = np.column_stack([np.ones(len(k2)), 2 * np.log(true)[:, None] * angles])
    weight = np.sqrt(k2) * np.exp(-k2 * (0.7 * fwhm) ** 2 / 4)
    ratio = np.log(np.abs(found[rows]) / true)
    return np.linalg.lstsq(design * weight[:, None], ratio * weight)[0][1:]


def summarise(errors):
    """Format ``errors[trial, sign, (size, g1, g2)]`` in units of 1e-4."""
    pairs = 1e4 * np.mean(errors, axis=1)
    mean, error = pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / np.sqrt(len(pairs))
    rms = 1e4 * np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    biases = "  ".join(
        f"{m:+6.1f} +- {e:3.1f}" for m, e in zip(mean, error, strict=True)
    )
    return f"{biases}   rms {rms[0]:.0f}, {rms[1:].mean():.0f}"


def draw_stars(profile, fwhm, rng):
    size = 2 * int(np.ceil(5.5 * max(fwhm, 2))) + 1
    seen = galsim.Convolve(profile, galsim.Pixel(1))
    options = {"nx": size, "ny": size, "scale": 1, "method": "no_pixel"}
    offsets = rng.uniform(-0.5, 0.5, (20, 2))
    return np.array([seen.drawImage(offset=o, **options).array for o in offsets], float)


def run_stamps(trials):
    print("bias / 1e-4 in size, g1, g2; rms of one fit in size and g")
    cases = [
        (name, fwhm, 20, (50, 2000), True)
        for name in PROFILES
        for fwhm in (1.5, 3.5, 8)
    ]
    cases += [
        ("Moffat 2.5", 3.5, 20, (50, 2000), False),
        ("Moffat 2.5", 3.5, 5, (50, 500), False),
        ("Moffat 2.5", 3.5, 200, (20, 30), False),
    ]
    for name, fwhm, count, snr, has_error in cases:
        rng = np.random.default_rng(1)
        profile = PROFILES[name](fwhm).shear(g1=0.04, g2=-0.025)
        library, k = draw_stars(profile, fwhm, rng), wavenumbers(fwhm)
        true, errors = true_transform(profile, k), np.empty((trials, 2, 3))
        for trial in range(trials):
            flux = np.exp(rng.uniform(*np.log(snr), count)) / np.linalg.norm(library[0])
            stars = rng.choice(library, count) * flux[:, None, None]
            sigma = np.sqrt(1 + stars.clip(0) / 30)
            noise = sigma * rng.normal(size=stars.shape)
            x, y = rng.uniform(0, 1000, (2, count))
            for i, sign in enumerate((1, -1)):
                psf = VaryingShapeletPSF.from_stamps(
                    stars + sign * noise,
                    x,
                    y,
                    error=sigma if has_error else None,
                    fit_background=True,
                )
                found = psf.fourier_at(k, k, x, y).mean(axis=0)
                errors[trial, i] = compare(found, true, k, fwhm)
        label = f"{name}, FWHM {fwhm}, {count} stars, S/N {snr}, error={has_error}"
        print(f"{label:62}{summarise(errors)}", flush=True)


def run_fields(trials):
    """Use a varying PSF, 2% masked pixels, and photon and correlated noise."""
    k, errors, purity = wavenumbers(3.5), np.empty((trials, 2, 3)), []
    nodes = 511.5 + 512 * np.array([-1, 1]) / np.sqrt(3)
    x, y = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    for trial in range(trials):
        field = simulate_field(seed=1000 + trial, psf_variation=0.1)
        rng = np.random.default_rng(trial)
        noise = gaussian_filter(rng.normal(size=field.data.shape), 0.5)
        noise *= field.error / noise.std()
        mask = rng.random(noise.shape) < 0.01
        mask[:, rng.choice(1024, 10, replace=False)] = True
        truths = [
            true_transform(field.psf.profile(*p), k) for p in zip(x, y, strict=True)
        ]
        stars = field.truth[field.truth["kind"] == "star"]
        for i, sign in enumerate((1, -1)):
            psf = build_psf(
                field.noiseless + sign * noise, error=field.error, mask=mask
            )
            pairs = zip(psf.fourier_at(k, k, x, y), truths, strict=True)
            errors[trial, i] = np.mean([compare(*p, k, 3.5) for p in pairs], axis=0)
            used = psf.stars[psf.stars["used"]]
            gaps = np.hypot(
                used["x"][:, None] - stars["x"], used["y"][:, None] - stars["y"]
            )
            purity += list(gaps.min(axis=1) < 1)
    print(f"field mean / 1e-4 in size, g1, g2: {summarise(errors)}")
    print(f"{len(purity) / trials / 2:.0f} stars a field, {np.mean(purity):.1%} true")


def run_starless(trials):
    for width, fwhm in ((256, 3.5), (512, 3.5), (512, 6.0), (1024, 3.5)):
        invented = 0
        for seed in range(trials):
            field = simulate_field(
                (width, width), seed=seed, psf_fwhm=fwhm, star_density=0
            )
            try:
                build_psf(field.data)
                invented += 1
            except InputError:
                pass
        print(f"{width} px, FWHM {fwhm}: a locus in {invented} of {trials}", flush=True)


def run_cost(trials):
    from photutils.background import Background2D
    from photutils.segmentation import SourceCatalog, SourceFinder

    image = simulate_field((4096, 2048), seed=1, psf_variation=0.1).data
    times = []
    for _ in range(trials):
        start = time.process_time()
        sky = Background2D(image, 64)
        data = image - sky.background
        smooth = gaussian_filter(data, 1.5)
        finder = SourceFinder(5, progress_bar=False)
        segments = finder(smooth, 0.6 * sky.background_rms_median)
        catalog = SourceCatalog(data, segments, convolved_data=smooth)
        sources = np.array(catalog.centroid)
        middle = time.process_time()
        psf = build_psf(data, sources)
        times.append((middle - start, time.process_time() - middle))
    theirs, ours = np.median(times, axis=0)
    print(f"photutils: {theirs:.2f} s for {len(sources)} sources")
    print(f"build_psf: {ours:.2f} s for {psf.stars['used'].sum()} stars")


def main():
    runs = {
        "stamps": (run_stamps, 5),
        "fields": (run_fields, 40),
        "starless": (run_starless, 30),
        "cost": (run_cost, 3),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=runs)
    parser.add_argument("--trials", type=int)
    options = parser.parse_args()
    run, trials = runs[options.part]
    warnings.simplefilter("ignore", ShapeletsWarning)
    run(options.trials or trials)


if __name__ == "__main__":
    main()

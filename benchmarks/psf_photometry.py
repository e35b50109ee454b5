"""PSF photometry on the SDSS frame: accuracy, residuals and speed against photutils.

Needs ASTROPY_SHAPELETS_DATA. Also reads the DES PSFEx model and prints its moments.
"""

import os
import time
import warnings
from pathlib import Path

import galsim
import numpy as np
import photutils
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from photutils.psf import EPSFBuilder, PSFPhotometry, SourceGrouper, extract_stars

from astropy_shapelets import ShapeletPSF, build_psf, psf_diagnostics, read_psf

DATA = Path(os.environ["ASTROPY_SHAPELETS_DATA"])
FIT_SHAPE = 11
R_BAND, STAR = 2, 6
SATURATED, BRIGHT = 1 << 18, 1 << 1


def read_survey():
    """Return the survey's sources, without parents and duplicates."""
    rows = fits.getdata(DATA / "sdss_frame/photoObj-000094-1-0012.fits")
    rows = rows[(rows["NCHILD"] == 0) & (rows["OBJC_FLAGS"] & BRIGHT == 0)]
    return Table(
        {
            "x": rows["COLC"][:, R_BAND] - 0.5,
            "y": rows["ROWC"][:, R_BAND] - 0.5,
            "mag": rows["PSFMAG"][:, R_BAND],
            "is_star": rows["OBJC_TYPE"] == STAR,
            "saturated": rows["OBJC_FLAGS"] & SATURATED != 0,
        }
    )


def report_purity(psf, survey):
    used = psf.stars[psf.stars["used"]]
    distance = np.hypot(
        used["x"][:, None] - survey["x"], used["y"][:, None] - survey["y"]
    )
    is_star = survey["is_star"][distance.argmin(axis=1)] & (distance.min(axis=1) < 1.5)
    print(f"{is_star.sum()} of {len(used)} picked stars are stars in the survey")


def report_magnitudes(psf, image, survey):
    stars = survey[survey["is_star"] & ~survey["saturated"] & (survey["mag"] < 19)]
    photometry = PSFPhotometry(
        psf, FIT_SHAPE, aperture_radius=5, grouper=SourceGrouper(12)
    )
    found = photometry(image, init_params=stars["x", "y"])
    offsets = 22.5 - 2.5 * np.log10(found["flux_fit"]) - stars["mag"]
    print(
        f"{len(stars)} stars with r < 19: zero point {offsets.mean():+.3f} mag, "
        f"rms {offsets.std():.4f} mag"
    )


def build_epsf(image, stars, oversampling):
    """Return photutils' ePSF from the same stars."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cutouts = extract_stars(NDData(image), Table(stars["x", "y"]), size=25)
        builder = EPSFBuilder(oversampling=oversampling, progress_bar=False)
        return builder(cutouts).epsf


def fit(psf, image, stars):
    """Return the rms residual of each star over its peak, and in the image's unit."""
    photometry = PSFPhotometry(psf, FIT_SHAPE, aperture_radius=5)
    found = photometry(image, init_params=Table(stars["x", "y"]))
    residuals = photometry.make_residual_image(image, psf_shape=25)
    rms = []
    for x, y in np.rint([stars["x"], stars["y"]]).astype(int).T:
        box = residuals[max(y - 5, 0) : y + 6, max(x - 5, 0) : x + 6]
        rms.append(np.sqrt(np.mean(box**2)))
    return np.array(rms) / found["flux_fit"], np.array(rms)


def report_speed(models, image, stars):
    start = Table(stars["x", "y"])
    times = {name: [] for name in models}
    for _ in range(7):
        for name, model in models.items():
            photometry = PSFPhotometry(model, FIT_SHAPE, aperture_radius=5)
            before = time.process_time()
            photometry(image, init_params=start)
            times[name].append((time.process_time() - before) / len(start))
    for name, seconds in times.items():
        ratio = np.median(np.divide(seconds, times["ImagePSF"]))
        print(f"{name:20} {1e3 * np.median(seconds):.2f} ms a star, {ratio:.2f} x")


def report_psfex():
    psf = read_psf(DATA / "des_psfex_shapelet/DECam_00154912_12_psfcat.psf")
    y, x = np.mgrid[-20:21, -20:21]
    moments = galsim.Image(psf.at(1194.641, 1275.634)(x, y)).FindAdaptiveMom()
    shape = moments.observed_shape
    print(f"DES PSFEx: {moments.moments_sigma:.4f} px, {shape.g1:.4f}, {shape.g2:.4f}")


def main():
    print(f"photutils {photutils.__version__}")
    image = fits.getdata(DATA / "sdss_frame/frame-r-000094-1-0012.fits.bz2").astype(
        float
    )
    survey = read_survey()
    psf = build_psf(image)
    report_purity(psf, survey)
    report_magnitudes(psf, image, survey)

    psf = build_psf(image, reserve=0.25)
    print(psf_diagnostics(psf))
    used, reserved = (psf.stars[psf.stars[name]] for name in ("used", "reserved"))
    models = {"VaryingShapeletPSF": psf}
    for oversampling, snr in ((2, 0), (2, 100), (4, 100)):
        epsf = build_epsf(image, used[used["snr"] > snr], oversampling)
        models[f"ePSF {oversampling}x, S/N > {snr}"] = epsf
    for name, model in models.items():
        relative, plain = fit(model, image, reserved)
        print(
            f"{name:20} residuals: rms {np.sqrt(np.mean(plain**2)):.4f} nMgy, "
            f"median {np.median(plain):.4f} nMgy, {np.median(relative):.2e} of the flux"
        )
    epsf = models["ePSF 2x, S/N > 100"]
    contenders = {
        "ImagePSF": epsf,
        "VaryingShapeletPSF": psf,
        "ShapeletPSF": psf.at(1024, 744),
        "from_image_psf": ShapeletPSF.from_image_psf(epsf),
    }
    report_speed(contenders, image, used)
    report_psfex()


if __name__ == "__main__":
    main()

"""Decompose real, crowded images, and compare with aperture photometry.

Run ``python benchmarks/decomposition_fields.py [FIELD ...] [option=value ...]`` with
ASTROPY_SHAPELETS_DATA set. The options go to `decompose_catalog`. The images are given
as they come, with no sky subtracted, and the catalogues hold positions alone.
"""

import os
import sys
import time
from ast import literal_eval
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from photutils.background import Background2D
from photutils.segmentation import SourceCatalog, SourceFinder
from scipy.ndimage import gaussian_filter

from astropy_shapelets import DecompositionFlag, catalog_model_image, decompose_catalog

DATA = Path(os.environ["ASTROPY_SHAPELETS_DATA"])
DESCRIPTIVE = ("LOW_SNR", "EDGE", "MASKED", "BLENDED")
FAILED = ~sum(DecompositionFlag[name].value for name in DESCRIPTIVE)


def kron_photometry(image, error, threshold):
    """Return photutils' positions and Kron fluxes, and the image less its sky."""
    image = np.nan_to_num(image)
    image = image - Background2D(image, 100).background
    smooth = gaussian_filter(image, 1)
    finder = SourceFinder(12, contrast=0.005, progress_bar=False)
    catalog = SourceCatalog(
        image, finder(smooth, threshold * error), convolved_data=smooth
    )
    return catalog.centroid, catalog.kron_flux


def hdf():
    """HST/WFPC2 HDF-N (STScI), with the SExtractor catalogue that comes with it."""
    folder = DATA / "hdfn_idl_shapelets"
    rows = Table.read(folder / "example.sex", format="ascii.sextractor")
    places = np.c_[rows["X_IMAGE"], rows["Y_IMAGE"]] - 1
    image = fits.getdata(folder / "example.fits").astype(float)
    return image, places, np.array(rows["FLUX_BEST"]), {}


def jwst(folder="jwst_nircam_f200w"):
    """NIRCam F200W near Abell 2744 (NASA/ESA/CSA), with its WebbPSF."""
    image, error, psf = (
        fits.getdata(next((DATA / folder).glob(f"*stamp{end}.fits"))).astype(float)
        for end in ("", ".noise", ".WebbPSF")
    )
    return image, *kron_photometry(image, error, 3), {"error": error, "psf": psf}


def hsc():
    """Subaru Hyper Suprime-Cam, as the Rubin Observatory's software writes it."""
    path = DATA / "lsst_afw_files" / "HSC-0908120-056-small.fits"
    image, error = fits.getdata(path, 1).astype(float), fits.getdata(path, 3) ** 0.5
    return image, *kron_photometry(image, error, 0.8), {"error": error}


def vst():
    """Part of a ground-based g-band mosaic, from Aaron Robotham's ProFound."""
    image = fits.getdata(DATA / "vst_vista_mosaic" / "g.fits")[1200:1900, 1200:1900]
    noise = np.median(np.abs(image - np.median(image))) / 0.6745
    return image.astype(float), *kron_photometry(image, noise, 1), {}


FIELDS = {
    "hdf": hdf,
    "jwst": jwst,
    "jwst2": lambda: jwst("jwst_a2744_second_epoch"),
    "hsc": hsc,
    "vst": vst,
}


def report(name, options):
    image, places, reference, given = FIELDS[name]()
    start = time.process_time(), time.perf_counter()
    table = decompose_catalog(image, places, **given, **options)
    cpu, wall = time.process_time() - start[0], time.perf_counter() - start[1]
    good = table["flags"] & FAILED == 0
    ratio = np.array(table["flux"] / reference)
    excess = np.array((table["flux"] - 2 * reference) / table["flux_err"])
    low, median, high = np.percentile(ratio[good], [16, 50, 84])
    drawn = catalog_model_image(table, image.shape, psf=given.get("psf"))
    sky = np.nanmedian(table["sky"]) if "sky" in table.colnames else 0
    print(
        f"{name}: {len(table)} rows, {cpu:.1f} s of CPU and {wall:.1f} s in all; "
        f"{np.sum(~good)} failed. The rest over the reference: {median:.2f} ({low:.2f} "
        f"to {high:.2f}), at most {ratio[good].max():.1f}; {np.sum(excess[good] > 2)} "
        f"are over twice it by 2 sigma, and the worst by {excess[good].max():.1f}. The "
        f"models hold {drawn.sum() / np.nansum(image - sky):.2f} of the light.",
        flush=True,
    )


if __name__ == "__main__":
    pairs = [word.split("=") for word in sys.argv[1:] if "=" in word]
    for field in [word for word in sys.argv[1:] if "=" not in word] or FIELDS:
        report(field, {key: literal_eval(value) for key, value in pairs})

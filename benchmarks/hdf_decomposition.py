"""Decompose the Hubble Deep Field North section, and compare with IDL shapelets.

Run ``python benchmarks/hdf_decomposition.py`` with ASTROPY_SHAPELETS_DATA set. The
image is HST/WFPC2 HDF-N version 2 (STScI); the IDL catalogue is by Richard Massey and
Alexandre Refregier.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from photutils.psf import ImagePSF
from photutils.segmentation import SourceCatalog, SourceFinder
from scipy.ndimage import gaussian_filter

from astropy_shapelets import (
    Shapelet2D,
    decompose,
    decompose_catalog,
)

FOLDER = Path(os.environ["ASTROPY_SHAPELETS_DATA"]) / "hdfn_idl_shapelets"
BRIGHTEST = 30


def read_field():
    """Return the image less its sky, the weight map's sigma, the sky mask, segments."""
    image = fits.getdata(FOLDER / "example.fits").astype(float)
    sigma = fits.getdata(FOLDER / "example_weight.fits").astype(float) ** -0.5
    smooth = gaussian_filter(image - np.median(image), 1.5)
    finder = SourceFinder(10, contrast=0.01, progress_bar=False)
    segments = finder(smooth, 2.5 * mad_std(smooth))
    sky = ~segments.make_source_mask(size=11)
    return image - np.median(image[sky]), sigma, sky, segments


def read_idl():
    """Return the IDL models, zero-based, and their SExtractor fluxes.

    The file holds the first coefficient and then the others as multiples of it.
    """
    lines = (FOLDER / "example_deconv.shape").read_text().splitlines()
    orders = [
        np.array(line.split()[2:], int)
        for line in lines
        if line[:4] in ("# n1", "# n2")
    ]
    rows = [np.array(line.split(), float) for line in lines if line[0] != "#"]
    models = []
    for about, values in zip(rows[::3], rows[1::3], strict=True):
        square = np.zeros((16, 16))
        square[*orders] = values[0] * np.r_[1, values[1:]]
        size = int(about[5]) + 1
        place = {"x_0": about[0] - 0.5, "y_0": about[1] - 0.5, "beta": about[2]}
        models.append(Shapelet2D.from_coefficients(square[:size, :size], **place))
    return models, np.array([about[15] for about in rows[::3]])


def spread(values):
    low, median, high = np.percentile(values, [16, 50, 84])
    return f"{median:.3f} (16-84%: {low:.3f} to {high:.3f}, n={len(values)})"


def report_fluxes(table, catalog, models, sextractor):
    centers = np.array([[m.x_0.value, m.y_0.value] for m in models])
    distance = np.hypot(*(centers[:, None] - np.c_[table["x"], table["y"]]).T)
    matched, nearest = distance.min(1) < 3, distance.argmin(1)
    idl = np.array([model.flux for model in models])[nearest][matched]
    ours, kron = table["flux"][matched], catalog.kron_flux[matched]
    print(f"flux, ours / IDL               {spread(ours / idl)}")
    print(
        f"flux, ours / SExtractor        {spread(ours / sextractor[nearest][matched])}"
    )
    print(
        f"flux, IDL / SExtractor         {spread(idl / sextractor[nearest][matched])}"
    )
    print(f"flux, ours / photutils Kron    {spread(ours / kron)}")
    return [models[i] for i in nearest[matched]], table["label"][matched]


def report_same_basis(image, error, segments, models, labels, psf):
    """Refit in IDL's own bases, which tests the reading of its coefficients."""
    ratios, ours, theirs = [], [], []
    for model, label in zip(models, labels, strict=True):
        fit = decompose(
            image,
            n_max=model.n_max,
            beta=model.beta.value,
            center=(model.x_0.value, model.y_0.value),
            error=error,
            mask=(segments.data != 0) & (segments.data != label),
            psf=psf,
            integrate_pixels=True,
        )
        ratios.append(fit.flux / model.flux)
        ours.extend(fit.parameters[6:9] / fit.c0_0.value)
        theirs.extend(model.parameters[6:9] / model.c0_0.value)
    print(f"flux in IDL's basis, ours / IDL {spread(ratios)}")
    print(f"order-2 coefficients correlate at {np.corrcoef(ours, theirs)[0, 1]:.3f}")


def main():
    image, sigma, sky, segments = read_field()
    share = np.std((image / sigma)[sky])
    print(f"the sky's rms is {share:.3f} of the weight map's")
    catalog = SourceCatalog(image, segments)
    catalog = catalog[np.argsort(-catalog.segment_flux)[:BRIGHTEST]]
    psf = ImagePSF(fits.getdata(FOLDER / "TinyTim_PSF.fits"), oversampling=4)
    error = share * sigma
    table = decompose_catalog(
        image, catalog, error=error, psf=psf, integrate_pixels=True
    )
    models, labels = report_fluxes(table, catalog, *read_idl())
    report_same_basis(image, error, segments, models, labels, psf)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fits.verify.VerifyWarning)
    main()

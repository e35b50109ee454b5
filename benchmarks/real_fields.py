"""Run the pipeline on real images. NTT and SDSS should show no mean shear.

On the SDSS frame the stars and shapes are also compared with the survey's catalogue.
Set ASTROPY_SHAPELETS_DATA to the folder of real data.
"""

import os
import tempfile
import warnings
from pathlib import Path

import asdf
import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

from astropy_shapelets import ShapeletsWarning, measure_files

DATA = Path(os.environ["ASTROPY_SHAPELETS_DATA"])
SDSS = DATA / "sdss_frame/frame-r-000094-1-0012.fits.bz2"
NTT = DATA / "ntt_emmi_field"
JWST = (
    DATA
    / "jwst_nircam_f200w/jw01324001001-01324-o001_t001_nircam_clear-f200w_i2d_stamp"
)
HDF = DATA / "hdfn_idl_shapelets"
DECAM = f"{DATA}/decam_cutout/c4d_170316_062107_oo"
RUNS = [
    ("NTT", NTT / "galaxies.fits", {}),
    ("NTT, linear", NTT / "galaxies.fits", {"method": "linear"}),
    ("NTT, PSFEx", NTT / "galaxies.fits", {"psf": NTT / "default.psf"}),
    ("SDSS", SDSS, {}),
    ("SDSS, linear", SDSS, {"method": "linear"}),
    (
        "JWST",
        f"{JWST}.fits",
        {"psf": f"{JWST}.WebbPSF.fits", "error": f"{JWST}.noise.fits"},
    ),
    (
        "HDF-N",
        HDF / "example.fits",
        {
            "psf": HDF / "TinyTim_PSF.fits",
            "weight": HDF / "example_weight.fits",
            "psf_lacks_pixel": True,
        },
    ),
    (
        "DECam",
        f"{DECAM}i_z_ls9.N2.fits",
        {
            "psf": f"{DECAM}i_z_ls9-psfex.fits",
            "weight": f"{DECAM}w_z_ls9.N2.fits",
            "mask": f"{DECAM}d_z_ls9.N2.fits",
        },
    ),
]
R_BAND, GALAXY, STAR, BRIGHT_FLAG = 2, 3, 6, 2


def read_survey():
    rows = fits.getdata(DATA / "sdss_frame/photoObj-000094-1-0012.fits")
    rows = rows[(rows["NCHILD"] == 0) & (rows["OBJC_FLAGS"] & BRIGHT_FLAG == 0)]
    names = "COLC ROWC MODELMAG M_E1 M_E2 M_RR_CC M_E1_PSF M_E2_PSF M_RR_CC_PSF"
    table = Table({name: rows[name][:, R_BAND] for name in names.split()})
    table["type"] = rows["OBJC_TYPE"]
    table["x"], table["y"] = table["COLC"] - 0.5, table["ROWC"] - 0.5
    return table


def match(table, reference):
    """Return the rows of each that lie within two pixels of each other."""
    tree = KDTree(np.column_stack([reference["x"], reference["y"]]))
    distance, row = tree.query(np.column_stack([table["x"], table["y"]]))
    return table[distance < 2], reference[row[distance < 2]]


def compare_with_sdss(method, folder):
    path = folder / "sdss.asdf"
    summary = measure_files(SDSS, path, method=method, pixel_axes=True, overwrite=True)
    survey = read_survey()
    with asdf.open(path, lazy_load=False) as tree:
        stars = tree["psf"].stars[tree["psf"].stars["used"]]
    confirmed = np.sum(match(stars, survey)[1]["type"] == STAR)
    bright = (survey["type"] == GALAXY) & (survey["MODELMAG"] < 20.5)
    bright &= survey["M_RR_CC"] > survey["M_RR_CC_PSF"]
    theirs, ours = match(survey[bright], summary.catalog[summary.catalog["r11"] != 0])
    size, psf_size = theirs["M_RR_CC"], theirs["M_RR_CC_PSF"]
    print(f"{method}: {confirmed} of {len(stars)} PSF stars are survey stars")
    for i in (1, 2):
        moment = theirs[f"M_E{i}"] * size - theirs[f"M_E{i}_PSF"] * psf_size
        correlation = np.corrcoef(ours[f"e{i}"], moment / (size - psf_size))[0, 1]
        print(f"  e{i} correlation {correlation:.3f} ({len(ours)} of {bright.sum()})")


def main():
    warnings.simplefilter("ignore", ShapeletsWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, image, options in RUNS:
            summary = measure_files(
                image, folder / "out.fits", overwrite=True, **options
            )
            meta = summary.catalog.meta
            print(
                f"{title:13}{summary.shear}  {meta['n_stars']:3} stars "
                f"{meta['n_galaxies']:4} galaxies  outside {meta['outside_share']:.1e}"
            )
            for message in summary.warnings:
                print(f"    warning: {message}")
        for method in ("calibrated", "linear"):
            compare_with_sdss(method, folder)


if __name__ == "__main__":
    main()

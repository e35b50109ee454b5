"""Bands and zero points, as each observatory defines them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from astropy_shapelets import read_image
from astropy_shapelets.io.images.header import read_band, read_unit, read_zero_point

DECAM = {"INSTRUME": "DECam", "EXPTIME": 100.0}
# ACS's F814W, whose AB zero point STScI gives as 25.94.
ACS = {"PHOTFLAM": 7.03e-20, "PHOTPLAM": 8045.5, "EXPTIME": 100.0}


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"FILTER": "Y DECam c0005 10095.0 1130.0"}, "Y"),
        ({"FILTER": "r_03", "FILTBAND": "r"}, "r"),
        ({"FPA.FILTER": "i.00000"}, "i"),
        ({"FILTER": "r.MP9601"}, "r"),
        ({"FILTER": "HSC-I2"}, "i"),
        ({"FILTER": "ZTF_g"}, "g"),
        ({"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
        ({"FILTER1": 32, "FILTNAM1": "F606W"}, "F606W"),
        ({"FILTER": "F150W2", "PUPIL": "F162M"}, "F162M"),
        ({"FILTER": "CLEAR", "PUPIL": "F150W"}, "F150W"),
        ({"FILTER": "H_alpha "}, "H_alpha"),
        ({"TELESCOP": "Euclid", "INSTRUME": "VIS"}, "VIS"),
        ({"FILTER": "_unknown_"}, None),
        ({}, None),
    ],
)
def test_bands(cards, band):
    assert read_band(cards) == band


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"BUNIT": "nJy", "MAGZERO": 27.0}, 31.4),
        ({"BUNIT": "uJy/pix"}, 23.9),
        ({"BUNIT": "nanomaggies"}, 22.5),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 1e-13}, 26.4),
        ({"BUNIT": "DN/s", "PHOTMJSR": 10.0, "PIXAR_SR": 1e-13}, 23.9),
        ({"FLUXMAG0": 63095734448.0}, 27),
        (ACS | {"BUNIT": "ELECTRONS/S"}, 25.945),
        (ACS | {"BUNIT": "ELECTRONS"}, 30.945),
        (DECAM | {"MAGZPT": 25.0}, 30),
        (DECAM | {"MAGZPT": 25.0, "MAGZERO": 30.1}, 30.1),
        ({"FPA.ZP": 25.0, "EXPTIME": 100.0}, 30),
        ({"TELESCOP": "Euclid", "MAGZEROP": 24.5, "EXPTIME": 100.0}, 29.5),
        ({"MAGZEROP": 24.5, "EXPTIME": 100.0, "BUNIT": "ADU/s"}, 24.5),
        ({"MAGZPT": 27.0}, 27),
        ({"MAGZP": "26.3", "EXPTIME": 30.0}, 26.3),
        ({"PHOTZP": 0.0, "PHOTSYS": "AB"}, 0),
        ({"BUNIT": "MJy/sr"}, None),
        ({"BUNIT": "Jy/beam"}, None),
        (ACS, None),
        ({"MAGZPT": 24.0, "EXPTIME": 10.0}, None),
        ({"PHOTZP": 24.0, "PHOTSYS": "VEGA"}, None),
        ({"MAGZP": 20.5, "TELESCOP": "WISE"}, None),
        ({"MAGZP": 20.5, "FILTER": "h"}, None),
        ({"MAGZERO": 30.0, "PHOTZP": 25.0}, None),
        ({"MAGZERO": 99.0, "FLUXMAG0": 0.0}, None),
    ],
)
def test_zero_points(cards, expected):
    found = read_zero_point(cards, read_unit(cards), None)
    assert found == (None if expected is None else pytest.approx(expected, abs=0.003))


def test_the_area_of_a_resampled_pixel_comes_from_the_wcs():
    wcs = WCS(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1e-5, "CDELT2": 1e-5}
    )
    cards = {"BUNIT": "MJy/sr", "PIXAR_SR": 1e-13}
    expected = -2.5 * np.log10(1e6 * np.radians(1e-5) ** 2) + 8.9
    assert read_zero_point(cards, read_unit(cards), wcs) == pytest.approx(expected)


def test_the_filter_is_that_of_the_first_hdu_even_without_inheritance(save):
    first = fits.PrimaryHDU(header=fits.Header({"FILTER": "F814W", "SATURATE": 5.0}))
    chip = fits.ImageHDU(np.ones((9, 9)), fits.Header({"INHERIT": False}))
    meta = read_image(save(first, chip)).meta
    assert read_band(meta) == "F814W"
    assert "SATURATE" not in meta


@pytest.mark.parametrize(
    ("pattern", "band", "zero_point"),
    [
        ("decam_cutout/*ooi*N2.fits", "z", 29.915),
        ("legacy_multi_epoch/testcase3/*083320_ooi*9.N11.fits", "r", None),
        # From the header's own PIXAR_SR.
        ("jwst_nircam_f200w/*stamp.fits", "F200W", 28.03),
        ("sdss_frame/frame*", "r", 22.5),
        ("xlens_nfw_halo/*rot0*calexp.fits", None, 27),
        ("lsst_afw_files/HSC*", None, None),
        ("ntt_emmi_field/galaxies.fits", None, None),
    ],
)
def test_real_headers(data_dir, pattern, band, zero_point):
    image = read_image(next(data_dir.glob(pattern)))
    found = read_zero_point(image.meta, image.unit, image.wcs)
    assert read_band(image.meta) == band
    assert found == (zero_point and pytest.approx(zero_point, abs=0.005))


def test_decam_s_two_zero_points_agree(data_dir):
    meta = read_image(next(data_dir.glob("decam_cutout/*ooi*N2.fits"))).meta
    whole = meta.pop("MAGZERO")
    assert read_zero_point(meta, None, None) == pytest.approx(whole, abs=0.002)

"""Each chip gets its own PSF and its own catalogue rows."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, read_catalog
from astropy_shapelets.imaging.sources import as_sources
from astropy_shapelets.io.images.read import ImageFiles, open_image
from astropy_shapelets.pipeline.files.job import Job, read_chip
from astropy_shapelets.pipeline.settings import Settings

PIXELS = np.ones((20, 30), "f4")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
SKY |= {"CRPIX1": 1.0, "CRPIX2": 1.0, "CDELT1": -1e-4, "CDELT2": 1e-4}


def save(path, hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


@pytest.fixture
def flt(tmp_path):
    names = [(name, chip) for chip in (1, 2) for name in ("SCI", "ERR", "DQ")]
    hdus = [fits.ImageHDU(PIXELS * (n != "DQ"), name=n, ver=v) for n, v in names]
    return save(tmp_path / "flt.fits", hdus)


def read_chips(path, catalog=None, **options):
    """Return each chip's PSF, and the x of its sources."""
    job = Job("", ImageFiles(path), path, Settings(), catalog=catalog, **options)
    table = catalog and read_catalog(catalog)
    with open_image(job.files) as image:
        chips = [read_chip(job, image, chip, table) for chip in image.chips]
    if table is None:
        return [exposure.psf for exposure, _ in chips]
    return [list(as_sources(rows, e.shape, e.wcs).x) for e, rows in chips]


def numbered_psfs(path, names):
    """Write PSF images, each as wide as 10 plus its place."""
    planes = [np.ones((10 + place, 10)) for place in range(len(names))]
    return save(path, map(fits.ImageHDU, planes, [None] * len(names), names))


@pytest.mark.parametrize(("count", "places"), [(1, [0, 0]), (2, [0, 1]), (6, [0, 3])])
def test_psfs_for_each_chip_or_for_each_plane(flt, tmp_path, count, places):
    path = numbered_psfs(tmp_path / "psf.fits", [None] * count)
    assert [len(psf) - 10 for psf in read_chips(flt, psf=path)] == places
    assert len(read_chips(f"{flt}[SCI,2]", psf=path)[0]) - 10 == places[1]


def test_psfs_that_fit_neither_count_need_the_user_s_word(flt, tmp_path):
    path = numbered_psfs(tmp_path / "psf.fits", [None] * 4)
    with pytest.raises(InputError, match=r"4 PSFs for .* 2 science HDUs.*--psf-chip"):
        read_chips(flt, psf=path)
    assert len(read_chips(f"{flt}[4]", psf=path, psf_chip="2")[0]) == 12


def test_psfs_are_matched_by_name_before_order(tmp_path):
    image = save(
        tmp_path / "a.fits", [fits.ImageHDU(PIXELS, name=n) for n in ("N1", "S4")]
    )
    path = numbered_psfs(tmp_path / "psf.fits", ["S4", "N1"])
    assert [len(psf) - 10 for psf in read_chips(image, psf=path)] == [1, 0]


def ldac(path, counts):
    """Write a table for each extension, whose sources lie at x = its number."""
    tables = [
        Table({"X_IMAGE": np.full(count, number + 1.0), "Y_IMAGE": np.ones(count)})
        for number, count in enumerate(counts, start=1)
    ]
    return save(path, [fits.BinTableHDU(t, name="LDAC_OBJECTS") for t in tables])


def test_sextractor_numbers_every_plane(flt, tmp_path):
    path = tmp_path / "a.ldac"
    assert read_chips(flt, ldac(path, [1, 1, 0, 2, 1, 0])) == [[1], [4, 4]]
    assert read_chips(flt, ldac(path, [1, 2])) == [[1], [2, 2]]
    with pytest.warns(ShapeletsWarning, match="no source with EXT_NUMBER 4"):
        assert read_chips(flt, ldac(path, [1, 1, 0, 0, 0, 0])) == [[1], []]
    with pytest.raises(InputError, match="covers 7 extensions"):
        read_chips(flt, ldac(path, [1] * 7))


def test_a_catalogue_made_on_one_extension_calls_it_the_first(flt, tmp_path):
    Table({"x": [7], "y": [1], "EXT_NUMBER": [1]}).write(tmp_path / "a.ecsv")
    assert read_chips(f"{flt}[4]", tmp_path / "a.ecsv") == [[7]]


@pytest.mark.parametrize("cards", [{}, SKY])
def test_rubin_s_pixels_count_from_the_corner_of_a_larger_image(tmp_path, cards):
    corner = {"CTYPE1A": "LINEAR", "CRPIX1A": 1, "CRVAL1A": 4000, "CRVAL2A": 8000}
    image = save(
        tmp_path / "a.fits", [fits.ImageHDU(PIXELS, fits.Header(corner | cards))]
    )
    table = Table({"base_SdssCentroid_x": [4005.0], "base_SdssCentroid_y": [8000.0]})
    table["coord_ra"], table["coord_dec"] = [10 - 5e-4 / np.cos(np.radians(20))], [20.0]
    table.write(path := tmp_path / "src.fits")
    for pixel_axes in (False, True):
        assert_allclose(read_chips(image, path, pixel_axes=pixel_axes), [[5]], 1e-5)
    assert_array_equal(read_catalog(path)["base_SdssCentroid_x"], [4005])


def test_a_real_model_of_another_exposure_is_noticed(data_dir):
    image = next(data_dir.glob("decam_cutout/*ooi*N2.fits"))
    read_chips(image, psf=next(data_dir.glob("decam_cutout/*psfex.fits")))
    with pytest.warns(ShapeletsWarning, match="is for (EXPNUM|DETPOS)") as caught:
        read_chips(image, psf=next(data_dir.glob("legacy*/testcase3/*N11-psfex.fits")))
    assert len(caught) == 2

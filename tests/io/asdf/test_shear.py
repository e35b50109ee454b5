"""A loaded estimator measures the same numbers, and a table stays a table."""

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData, NDData
from astropy.table import QTable, vstack
from numpy.testing import assert_array_equal
from photutils.psf import GriddedPSFModel, ImagePSF

from astropy_shapelets import (
    LinearShearEstimator,
    Shapelet2D,
    ShapeletPSF,
    ShearEstimator,
    VaryingShapeletPSF,
    mean_shear,
    read_psf,
)
from astropy_shapelets.io.asdf.psfs import savable_psf
from astropy_shapelets.models.kernel.adapter import as_kernel


def gridded(image):
    planes = np.array([abs(image) ** (1 + 0.02 * i) for i in range(4)])
    corners = [(255, 255), (0, 0), (255, 0), (0, 255)]
    meta = {"grid_xypos": corners, "oversampling": 1, "filter": "r", "odd": object()}
    return GriddedPSFModel(NDData(planes, meta=meta))


def varying(image):
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 2, 0], terms[2, 1, 1] = 3, 0.1, 0.05
    return VaryingShapeletPSF([terms], [1.6], (0, 255, 0, 255))


PSFS = {
    "image": lambda image: image,
    "float32 view": lambda image: image.astype(">f4").T[1:-1, 1:-1],
    "Quantity": lambda image: image * u.adu,
    "CCDData": lambda image: CCDData(image, unit="adu"),
    "Shapelet2D": lambda image: Shapelet2D(2, beta=1.6, c0_0=3, c1_1=0.1),
    "ShapeletPSF": ShapeletPSF.from_image,
    "varying": varying,
    "ImagePSF": lambda image: ImagePSF(image, flux=3, x_0=2),
    "gridded": gridded,
}


def measure(estimator, field):
    return estimator.measure(field.data, error=field.error, wcs=field.wcs)


def assert_same_table(actual, expected):
    assert isinstance(actual, QTable)
    assert actual.colnames == expected.colnames
    for name in expected.colnames:
        assert_array_equal(actual[name], expected[name], strict=True)


@pytest.fixture(scope="module")
def table(field):
    return measure(ShearEstimator(field.psf_image(0, 0), noise="white"), field)


@pytest.mark.parametrize("kind", PSFS)
def test_untrained_with_each_kind_of_psf(round_trip, field, kind):
    estimator = ShearEstimator(PSFS[kind](field.psf_image(0, 0)), noise="white")
    expected = measure(estimator, field)
    assert np.any(expected["e1"])
    assert_same_table(measure(round_trip(estimator, memmap=True), field), expected)


@pytest.mark.parametrize("cls", [ShearEstimator, LinearShearEstimator])
def test_trained_and_trained_further(round_trip, field, cls):
    options = {"n_max": 4, "beta": 2.6, "snr_min": 7, "noise": "white", "gain": 1.0}
    estimator = round_trip(cls(field.psf_image(0, 0), **options))
    for data in (field.data, field.data[::-1, ::-1]):
        loaded = round_trip(estimator, lazy_tree=True)
        estimator.train(data, error=32.0)
        loaded.train(data, error=32.0)
        expected = measure(estimator, field)
        assert_same_table(measure(loaded, field), expected)
    assert_same_table(measure(round_trip(estimator), field), expected)
    assert {name: getattr(loaded, name) for name in options} == options


@pytest.mark.parametrize("cls", [ShearEstimator, LinearShearEstimator])
def test_given_weights(round_trip, field, cls):
    psf = field.psf_image(0, 0)
    weights = cls(psf, noise="white").train(field.data, error=32.0).weights
    estimator = cls(psf, noise="white", weights=weights)
    assert_same_table(measure(round_trip(estimator), field), measure(estimator, field))


def test_a_given_noise_correlation(round_trip, field):
    noise = np.outer([0.1, 1, 0.1], [0.2, 1, 0.2])
    estimator = ShearEstimator(field.psf_image(0, 0), noise=noise, size_min=0.1)
    assert_same_table(measure(round_trip(estimator), field), measure(estimator, field))


@pytest.mark.parametrize(
    "name",
    [
        "des_psfex_shapelet/DECam_00154912_12_psfcat.psf",
        "hst_wfc3ir_epsf/PSFSTD_WFC3IR_F160W.fits",
    ],
)
def test_psfs_read_from_survey_files(round_trip, data_dir, name):
    psf = read_psf(data_dir / name)
    k = np.linspace(-2, 2, 9)
    x, y = np.array([[100.0, 700.0], [300.0, 50.0]])
    loaded = round_trip(savable_psf(psf))
    assert_array_equal(*(as_kernel(p).transfer().at(k, k, x, y) for p in (loaded, psf)))


def test_photutils_models_come_back_whole(round_trip, field):
    image = field.psf_image(0, 0)
    y, x = np.mgrid[-4:5, -4:5].astype(float)
    single = ImagePSF(image, flux=3, x_0=0.3, origin=(11, 12), oversampling=(2, 3))
    for psf in (single, gridded(image)):
        loaded = round_trip(savable_psf(psf))
        assert type(loaded) is type(psf)
        assert_array_equal(loaded(x, y), psf(x, y))
    assert loaded.meta["filter"] == "r"


@pytest.mark.parametrize(
    "options", [{}, {"memmap": True}, {"lazy_tree": True}], ids=str
)
def test_table(round_trip, table, options):
    loaded = round_trip(table, **options)
    assert_same_table(loaded, table)
    assert loaded["ra"].unit == u.deg
    np.testing.assert_equal(dict(loaded.meta), dict(table.meta))
    assert mean_shear(loaded) == mean_shear(table)


def test_table_has_its_own_tag_until_it_loses_a_column(tmp_path, table):
    tree = {"stacked": vstack([table, table[:0]]), "part": table["x", "e1"]}
    asdf.AsdfFile(tree).write_to(tmp_path / "t.asdf")
    raw = asdf.util.load_yaml(tmp_path / "t.asdf", tagged=True)
    assert raw["stacked"]._tag == "asdf://astropy-shapelets/tags/shear_table-1.0.0"
    with asdf.open(tmp_path / "t.asdf") as file:
        assert_same_table(file["part"], tree["part"])


def test_edited_tables(round_trip, table):
    edited = table[::2].copy()
    edited["label"] = [f"source {label}" for label in edited["label"]]
    edited["z"] = np.ma.masked_less(edited["x"], 100)
    loaded = round_trip(edited)
    assert_same_table(loaded, edited)
    assert_array_equal(loaded["z"].mask, edited["z"].mask)
    assert_same_table(round_trip(table[:0]), table[:0])

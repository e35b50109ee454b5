import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from photutils.segmentation import SourceCatalog, detect_sources

from astropy_shapelets import InputError, ShapeletsWarning
from astropy_shapelets.imaging.sources import as_sources

SHAPE = (40, 60)
X, Y = np.array([12.0, 41, 22]), np.array([7.0, 15, 32])
SKY_WCS = WCS(
    {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CDELT1": -1e-4,
        "CDELT2": 1e-4,
        "CRVAL2": -0.002,
    }
)
SKY = SKY_WCS.pixel_to_world(X, Y)


@pytest.fixture(scope="module")
def photutils_catalog():
    image = np.zeros(SHAPE)
    for x, y in zip(X.astype(int), Y.astype(int), strict=True):
        image[y - 2 : y + 3, x - 2 : x + 3] = 1
    return SourceCatalog(image, detect_sources(image, 0.5, 3))


@pytest.mark.parametrize(
    "catalog",
    [
        Table({"x": X, "y": Y}),
        QTable({"X": X * u.pix, "Y": Y * u.pix}),
        Table({"xcentroid": X, "ycentroid": Y}),
        Table({"x_centroid": X, "y_centroid": Y, "sky_centroid": [None] * 3}),
        Table({"x_init": X + 3, "y_init": Y, "x_fit": X, "y_fit": Y}),
        Table({"X_IMAGE": X + 1, "Y_IMAGE": Y + 1}),
        Table({"xwin_image": X + 1, "ywin_image": Y + 1}),
        Table({"x": X + 1, "y": Y + 1, "X_IMAGE": X + 1, "Y_IMAGE": Y + 1}),
        Table({"x": X, "y": Y, "X_IMAGE": X + 1, "Y_IMAGE": Y + 1}),
        Table({"x": X, "y": Y}).as_array(),
        {"x": list(X), "y": list(Y)},
        np.column_stack([X, Y]),
        Table({"RA": SKY.ra.deg, "Dec": SKY.dec.deg}),
        QTable({"ALPHA_J2000": SKY.ra.to("rad"), "DELTA_J2000": SKY.dec.to("rad")}),
        Table(
            {
                "ra": SKY.ra.to_string(u.hour, sep=":", precision=7),
                "dec": SKY.dec.to_string(sep=" ", precision=6),
            }
        ),
        QTable({"sky_centroid": SKY.galactic}),
        SKY,
    ],
)
def test_every_form_gives_zero_based_positions(catalog):
    sources = as_sources(catalog, SHAPE, SKY_WCS)
    assert_allclose([sources.x, sources.y], [X, Y], atol=1e-4)
    assert_array_equal(sources.label, [1, 2, 3])


@pytest.mark.parametrize("rows", [slice(None), [2, 0], 1])
def test_segments_follow_the_rows_of_a_source_catalog(photutils_catalog, rows):
    sources = as_sources(photutils_catalog[rows], SHAPE)
    kept = np.atleast_1d(np.arange(3)[rows])
    assert_allclose([sources.x, sources.y], [X[kept], Y[kept]])
    expected = [kept.tolist().index(i) if i in kept else -1 for i in range(3)]
    assert_array_equal(sources.segments(X.astype(int) + 2, Y.astype(int)), expected)
    assert_array_equal(
        sources.segments(np.array([0, -48, 99]), np.array([0, 7, 7])), -1
    )


def test_photutils_table(photutils_catalog):
    assert_allclose(as_sources(photutils_catalog.to_table(), SHAPE).x, X)


def test_one_source_no_source_and_a_missing_position():
    table = Table({"ID": ["a", "b", "c"], "x": MaskedColumn(X, mask=[0, 1, 0]), "y": Y})
    assert_array_equal(as_sources(table, SHAPE).x, [12, np.nan, 22])
    assert as_sources(table[2], SHAPE).label.tolist() == ["c"]
    assert len(as_sources(table[:0], SHAPE)) == len(as_sources(Table(), SHAPE)) == 0


def test_origin_overrides_the_names():
    assert_allclose(as_sources({"x": X + 1, "y": Y + 1}, SHAPE, origin=1).x, X)
    assert_allclose(as_sources({"X_IMAGE": X, "Y_IMAGE": Y}, SHAPE, origin=0).x, X)


def test_sky_columns_expose_one_based_positions():
    table = {"x": X + 1, "y": Y + 1, "ra": SKY.ra, "dec": SKY.dec}
    with pytest.warns(ShapeletsWarning, match="one-based"):
        as_sources(table, SHAPE, SKY_WCS)


@pytest.mark.parametrize(
    ("catalog", "message"),
    [
        (Table({"flux": X}), "no positions among its columns .flux"),
        (Table({"ra": X, "dec": Y}), "no celestial WCS"),
        (QTable({"x": X * u.arcsec, "y": Y * u.arcsec}), "not pixels"),
        (Table({"x": ["1", "two"], "y": [1, 2]}), "two"),
        (Table({"x": X, "y": Y, "X": X + 1, "Y": Y + 1}), "differ only"),
        ({"x": X, "y": Y[:2]}, "3 x and 2 y"),
        ("sources.csv", "read_catalog"),
    ],
)
def test_bad_catalogues_are_explained(catalog, message):
    with pytest.raises(InputError, match=message):
        as_sources(catalog, SHAPE)


def test_catalogue_of_another_image_is_refused(photutils_catalog):
    with pytest.raises(InputError, match="same pixels"):
        as_sources(photutils_catalog, SHAPE[::-1])

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, read_catalog
from astropy_shapelets.imaging.sources import as_sources

X, Y = [12.5, 1041.25, 22], [7.125, 15, 320.5]
CSV = "id,x,y\n4,12.5,7.125\n5,1041.25,15\n9,22,320.5\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
SEXTRACTOR = """\
#   1 NUMBER          Running object number
#   2 FLUX_RADIUS     Fraction-of-light radii       [pixel]
#   4 X_IMAGE         Object position along x       [pixel]
#   5 Y_IMAGE         Object position along y       [pixel]
"""
SEXTRACTOR_ROWS = " 4 1 2 13.5 8.125\n 5 1 2 1042.25 16\n 9 1 2 23 321.5\n"


def check(path, **options):
    sources = as_sources(read_catalog(path, **options), (400, 2000))
    assert_array_equal([sources.label, sources.x, sources.y], [[4, 5, 9], X, Y])


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "sources.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "kind",
    [
        "fits",
        "ascii.ecsv",
        "votable",
        "ascii.csv",
        "ascii.ipac",
        "ascii.commented_header",
        "ascii.tab",
        "ascii.fixed_width",
    ],
)
def test_formats_are_told_from_the_contents(tmp_path, kind):
    path = tmp_path / "sources"
    Table({"id": [4, 5, 9], "x": X, "y": Y}).write(path, format=kind)
    check(path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    check(path)


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace(",", "\t").encode("utf-16-le"),
        CSV.upper().replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",,\n,,,,\n\n"),
        CSV.replace(",", " , "),
        CSV.replace("x,y", '"X (pixel)","Y [px]"'),
        CSV.replace("y\n", "y\n,pix,pix\n"),
        CSV.replace("y\n", "y\n(-),(-),(-)\n"),
        CSV.replace("1041.25", '"1,041.25"'),
        "Sources in x and y, 3 May\n\n" + CSV,
        "2024 run\n# a remark\n" + CSV + "# the end",
        EUROPEAN,
        "sep=;\nMy catalogue;;\n" + EUROPEAN,
        EUROPEAN.replace("1041", "1.041"),
        EUROPEAN.replace("1041", "1\u202f041"),
        SEXTRACTOR + SEXTRACTOR_ROWS,
        (SEXTRACTOR + SEXTRACTOR_ROWS).replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_text_as_people_save_it(save, content):
    check(save(content))


def test_a_legacy_code_page_is_read_with_a_warning(save):
    with pytest.warns(ShapeletsWarning, match="UTF-8"):
        check(save(("Données\n" + CSV).encode("cp1252")))


def test_a_row_of_totals_is_not_a_source(save):
    with pytest.warns(ShapeletsWarning, match="line 5"):
        check(save(CSV + "Total,1075.75,342.625"))


def test_identifiers_stay_as_written(save):
    for labels in (
        ["007", "8"],
        ["98765432109876543210", "1"],
        [1237648720693755918, 0],
    ):
        text = "id,x,y\n" + "".join(f"{label},1,2\n" for label in labels)
        assert read_catalog(save(text))["id"].tolist() == labels


def test_ldac_is_one_based_and_keeps_its_chips_apart(tmp_path):
    objects = Table(
        {"NUMBER": [4, 5, 9], "XWIN_IMAGE": np.add(X, 1), "YWIN_IMAGE": np.add(Y, 1)}
    )
    chip = [
        fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD"),
        fits.BinTableHDU(objects, name="LDAC_OBJECTS"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *chip]).writeto(tmp_path / "one.cat")
    check(tmp_path / "one.cat")
    twice = [hdu.copy() for hdu in 2 * chip]
    fits.HDUList([fits.PrimaryHDU(), *twice]).writeto(tmp_path / "two.cat")
    assert list(read_catalog(tmp_path / "two.cat")["EXT_NUMBER"]) == [1, 1, 1, 2, 2, 2]
    check(f"{tmp_path}/two.cat[4]")


@pytest.mark.parametrize("content", ["x,y\n", SEXTRACTOR])
def test_no_sources(save, content):
    assert len(as_sources(read_catalog(save(content)), (9, 9))) == 0


def test_a_missing_value_keeps_its_row(save):
    sources = as_sources(
        read_catalog(save("id,x,y\na,1,2\nb,,4\nc,NaN,#N/A\n")), (9, 9)
    )
    assert_array_equal(sources.x, [1, np.nan, np.nan])
    assert list(sources.label) == ["a", "b", "c"]


def test_an_ambiguous_mark_is_settled_by_the_option(save):
    path = save("x;y\n1,250;40\n")
    with pytest.raises(InputError, match=r"'1,250' in line 2.*--decimal"):
        read_catalog(path)
    assert read_catalog(path, decimal=",")["x"][0] == 1.25
    assert read_catalog(path, decimal=".")["x"][0] == 1250


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("12.5,7.1\n3,4\n", "add a header line"),
        ("x,y\n12,5,7,125\n", "line 2.*semicolons"),
        (CSV + "6,abc,1\n", "'abc' in line 5"),
        (EUROPEAN + "6;1.5;1\n", "'1.5' in line 5"),
        ("x,y,x\n1,2,3\n", "two columns"),
        (SEXTRACTOR + SEXTRACTOR_ROWS[:-8], "truncated"),
        (b"PK\x03\x04\x14\0\0\0", "save it as"),
    ],
)
def test_bad_files_are_explained(save, content, message):
    with pytest.raises(InputError, match=message):
        read_catalog(save(content))


def test_real_sextractor_catalogues(data_dir):
    listed = read_catalog(data_dir / "sep_sextractor_ascii/image.cat")
    sources = as_sources(listed, (256, 256))
    assert len(sources) == 65
    assert_allclose([sources.x[0], sources.y[0]], [164.1449, 23.0084])
    assert len(read_catalog(data_dir / "hdfn_idl_shapelets/example.sex")) == 163
    ldac = read_catalog(data_dir / "des_catalogue/DECam_00241238_01_cat.fits")
    assert_allclose(as_sources(ldac, (4096, 2048)).x, ldac["X_IMAGE"] - 1, atol=1e-3)


def test_sextractor_s_votable_has_a_second_table_of_settings(tmp_path):
    def table(name, columns, cells):
        fields = "".join(f'<FIELD name="{c}" datatype="float"/>' for c in columns)
        row = "".join(f"<TD>{cell}</TD>" for cell in cells)
        data = f"<DATA><TABLEDATA><TR>{row}</TR></TABLEDATA></DATA>"
        return f'<TABLE name="{name}">{fields}{data}</TABLE>'

    path, settings = tmp_path / "a.xml", table("Fields", ["Extension"], [1])
    sources = table("OBJECTS", ["X_IMAGE", "Y_IMAGE"], [10.5, 20.5])
    start = '<?xml version="1.0"?><VOTABLE version="1.1"><RESOURCE>'
    path.write_text(
        f"{start}{sources}<RESOURCE>{settings}</RESOURCE></RESOURCE></VOTABLE>"
    )
    assert list(read_catalog(path)["X_IMAGE"]) == [10.5]
    other = table("stars", ["ra", "dec"], [1, 2])
    path.write_text(f"{start}{settings}{sources}{other}</RESOURCE></VOTABLE>")
    with pytest.raises(InputError, match=r"tables \[1, 2\]; name one"):
        read_catalog(path)
    assert list(read_catalog(f"{path}[stars]")["dec"]) == [2]


def test_a_real_rubin_source_table(data_dir):
    path = data_dir / "lsst_afw_files/sourceCatalog-hsc-v2.fits"
    table, raw = read_catalog(path), fits.getdata(path)
    sources = as_sources(table, (9, 9))
    assert list(sources.x) == list(raw["base_SdssCentroid_x"])
    assert list(sources.label) == list(raw["id"])
    ra, dec = np.degrees(raw["coord_ra"][0]), np.degrees(raw["coord_dec"][0])
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec}
    wcs = fits.Header(
        cards | {"CRPIX1": 4, "CRPIX2": 6, "CDELT1": 1e-4, "CDELT2": 1e-4}
    )
    placed = as_sources(table, (9, 9), wcs)
    assert (placed.x[0], placed.y[0]) == pytest.approx((3, 5))


def test_rubin_s_aliases_and_unitless_angles(tmp_path):
    columns = {"id": [1], "coord_ra": [1.0], "coord_dec": [0.5]}
    hdu = fits.BinTableHDU(
        Table(columns | {"own_Centre_x": [3.0], "own_Centre_y": [4.0]})
    )
    hdu.header.update(TCCLS2="Angle", TCCLS3="Angle", ALIAS="slot_Centroid:own_Centre")
    hdu.writeto(tmp_path / "src.fits")
    table = read_catalog(tmp_path / "src.fits")
    assert table["coord_dec"].unit == "rad"
    assert list(as_sources(table, (9, 9)).y) == [4]
    early = fits.BinTableHDU(Table({"id": [1], "coord": [[1.0, 0.5]]}))
    early.header["TCCLS2"] = "Coord"
    early.writeto(tmp_path / "early.fits")
    dec = read_catalog(tmp_path / "early.fits")["coord_dec"]
    assert (dec[0], dec.unit) == (0.5, "rad")


def test_ecsv_rows_that_start_with_a_hash(tmp_path):
    def write(labels, **meta):
        table = Table({"label": labels, "x": [1.0, 2.0], "y": [3.0, 4.0]}, meta=meta)
        table.write(tmp_path / "a.ecsv", overwrite=True)
        return list(read_catalog(tmp_path / "a.ecsv")["label"])

    assert write(["#1", "#2"]) == ["#1", "#2"]
    # As release 0.1.0 wrote its results.
    assert write(["#1", "b"], frame="pixel", version="0.1.0") == ["#1", "b"]
    with pytest.warns(ShapeletsWarning, match="taken as comments"):
        assert write(["#1", "b"]) == ["b"]

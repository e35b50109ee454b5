import gzip
import json
import re
import subprocess
import sys

import asdf
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.utils import console
from numpy.testing import assert_allclose, assert_array_equal

import astropy_shapelets
from astropy_shapelets import (
    ShearEstimator,
    VaryingShapeletPSF,
    mean_shear,
    simulate_field,
)
from astropy_shapelets.cli.main import main


@pytest.fixture(scope="module")
def field():
    pytest.importorskip("galsim")
    return simulate_field(
        (256, 280),
        seed=3,
        star_density=40,
        galaxy_magnitudes=(20.5, 24.5),
        galaxy_density=90,
    )


@pytest.fixture
def run(field, tmp_path, monkeypatch, capsys):
    """Run ``measure`` in a folder that holds image.fits and psf.fits."""
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", field.data)
    fits.writeto("psf.fits", field.psf_image())

    def command(line, *more, status=0):
        try:
            found = main(["measure", *line.split(), *more])
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return command


def test_report_result_and_page(run, field, tmp_path):
    pytest.importorskip("matplotlib")
    before = (tmp_path / "image.fits").read_bytes()
    printed = run("image.fits -o out.asdf --plot")
    with asdf.open("out.asdf", lazy_load=False) as tree:
        assert isinstance(tree["psf"], VaryingShapeletPSF)
        assert isinstance(tree["estimator"], ShearEstimator)
        assert str(mean_shear(tree["catalog"])) in printed.out
        assert re.search(rf"stars: +{tree['psf'].stars['used'].sum()} ", printed.out)
    galaxies = int(re.search(r"galaxies: +(\d+)", printed.out)[1])
    assert 0.6 < galaxies / np.sum(field.truth["kind"] != "star") < 1
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "image.fits").read_bytes() == before


def test_provenance_with_an_odd_name(run, tmp_path):
    name = "l'étoile & ☃ [1].fits"
    (tmp_path / "image.fits").rename(name)
    run(
        "-o out.fits --psf psf.fits --snr-min 8 --size-min 0.1 --gain 1 --beta 2.7",
        name,
    )
    header = fits.getheader("out.fits", 1)
    assert header["VERSION"] == astropy_shapelets.__version__
    assert json.loads(header["INPUTS"])["image"] == str(tmp_path / name)
    assert json.loads(header["SETTINGS"])["gain"] == 1
    assert (header["SNR_MIN"], header["SIZE_MIN"], header["BETA"]) == (8, 0.1, 2.7)


def test_layouts_give_the_clean_result(run, field, tmp_path):
    data, error = np.rint(field.data + 1000), field.error.astype(float)
    bad = np.zeros(data.shape, "u2")
    bad[:, 100], bad[30:50, 200:220] = 1, 1024
    for name, pixels in [
        ("clean", data),
        ("err", error),
        ("var", error**2),
        ("dq", bad),
    ]:
        fits.writeto(f"{name}.fits", pixels)
    fits.writeto("wht.fits", (bad == 0) / error**2)
    fits.writeto("nan.fits", np.where(bad, np.nan, data)[None])
    planes = {"SCI": data.astype("i4"), "ERR": error, "DQ": bad}
    hdus = [
        fits.CompImageHDU(p, name=n, compression_type="GZIP_1", quantize_level=0)
        for n, p in planes.items()
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("all.fits.fz")
    (tmp_path / "clean.fits.gz").write_bytes(
        gzip.compress((tmp_path / "clean.fits").read_bytes(), 1)
    )

    run("clean.fits --error err.fits --mask dq.fits --psf psf.fits -o clean.ecsv")
    expected = Table.read("clean.ecsv")
    assert expected["e1"].std() > 0
    for line in (
        "clean.fits.gz --weight wht.fits",
        "nan.fits --variance var.fits",
        "all.fits.fz",
    ):
        run(f"{line} --psf psf.fits -o out.ecsv --overwrite")
        assert_allclose(
            Table.read("out.ecsv")["e1"],
            expected["e1"],
            atol=1e-5 * expected["e1"].std(),
        )


def test_psf_files_give_the_clean_result(run, field):
    run("image.fits --psf psf.fits -o clean.asdf")
    with asdf.open("clean.asdf", lazy_load=False) as tree:
        expected = mean_shear(tree["catalog"])
    assert expected.g1_err > 0
    fits.writeto("shifted.fits", 40 * np.pad(field.psf_image(), ((0, 5), (3, 0))))
    fits.writeto("fine.fits", field.psf.image(0, 0, oversampling=3))
    optics = field.psf.profile(0, 0).drawImage(
        nx=160, ny=160, scale=0.25, method="no_pixel"
    )
    fits.writeto("optics.fits", optics.array)
    for psf in (
        "clean.asdf",
        "shifted.fits",
        "fine.fits --psf-oversampling 3",
        "optics.fits --psf-oversampling 4 --psf-lacks-pixel",
    ):
        run(f"image.fits -o out.fits --overwrite --psf {psf}")
        found = mean_shear(Table.read("out.fits"))
        assert_allclose(
            [found.g1, found.g2, found.g1_err],
            [expected.g1, expected.g2, expected.g1_err],
            atol=0.01 * expected.g1_err,
        )


def test_one_based_catalogues(run, field, tmp_path):
    truth = field.truth
    rows = "\n".join(
        f"{x + 1:.4f};{y + 1:.4f}".replace(".", ",") for x, y in truth["x", "y"]
    )
    (tmp_path / "named.csv").write_text(f"X_IMAGE;Y_IMAGE\n{rows}", "utf-16")
    (tmp_path / "bare.csv").write_text(f"x;y\n{rows}")
    run("image.fits --psf psf.fits --catalog named.csv -o named.fits")
    assert_allclose(Table.read("named.fits")["x"], truth["x"], atol=1e-3)
    assert (
        "--origin 1"
        in run(
            "image.fits --psf psf.fits --catalog bare.csv -o bare.fits", status=1
        ).err
    )
    run("image.fits --psf psf.fits --catalog bare.csv --origin 1 -o bare.fits")
    assert_array_equal(Table.read("bare.fits")["e1"], Table.read("named.fits")["e1"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.fits -o out.asdf", "does not exist"),
        ("cut.fits -o out.asdf", "truncated"),
        ("notes.txt -o out.asdf", "not a FITS file"),
        ("image.fits -o out.asdf --mask psf.fits", "same pixels"),
        ("image.fits -o out.asdf --mask ones.fits", "every pixel"),
        ("image.fits -o out.asdf --weight zeros.fits", "every pixel"),
        ("ones.fits -o out.asdf", "no noise"),
        ("noise.fits -o out.asdf", "stars"),
        ("image.fits -o out.asdf --psf zeros.fits", "empty"),
        ("image.fits -o out.asdf --psf absent.psf", "absent.psf"),
        ("image.fits -o out.asdf --psf psf.fits --beta 0.8", "beta"),
        ("image.fits -o out.asdf --psf newer.asdf", "newer"),
        ("image.fits -o out.asdf --catalog notes.txt", "header line"),
        ("absent.fits -o out.asdf --n-max 100000", "n_max"),
        ("absent.fits -o out.txt", ".asdf, .fits, .ecsv or .parquet"),
        ("absent.fits -o nowhere/out.asdf", "nowhere does not exist"),
        ("absent.fits -o ones.fits", "--overwrite"),
        ("absent.fits -o out.asdf --plot page.doc", ".png"),
    ],
)
def test_failures_are_one_line_and_write_nothing(run, field, tmp_path, line, message):
    (tmp_path / "cut.fits").write_bytes((tmp_path / "image.fits").read_bytes()[:50000])
    (tmp_path / "notes.txt").write_text("nothing to see")
    (tmp_path / "newer.asdf").write_text(
        "#ASDF 1.0.0\n#ASDF_STANDARD 9.0.0\n%YAML 1.1\n---\npsf: 1\n...\n"
    )
    fits.writeto("ones.fits", np.ones(field.data.shape, "u1"))
    fits.writeto("zeros.fits", np.zeros(field.data.shape, "u1"))
    fits.writeto("noise.fits", np.random.default_rng(1).normal(size=(99, 99)))
    before = set(tmp_path.iterdir())
    error = run(line, status=1).err
    assert message in error
    assert error.count("\n") == 1
    assert set(tmp_path.iterdir()) == before


def test_usage_mistakes(run):
    assert (
        "not allowed with"
        in run("image.fits -o o.asdf --error 1 --weight 1", status=2).err
    )
    assert "--output" in run("image.fits", status=2).err


def test_several_images_with_a_bad_one(run, monkeypatch):
    line = "image.fits absent.fits -o out --psf psf.fits --format ecsv"
    printed = run(line, status=1)
    assert "1 measured, 0 up to date, 1 failed" in printed.out
    assert "absent.fits was left out" in printed.err
    assert "100.00%" not in printed.err
    monkeypatch.setattr(console, "isatty", lambda stream: stream is sys.stderr)
    assert "100.00%" in run(line, "--overwrite", status=1).err


def test_help_imports_nothing_heavy():
    code = "import sys, astropy_shapelets.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_it_runs_without_the_optional_packages(run):
    code = (
        "import runpy, sys\n"
        "for name in 'skimage dask distributed galsim matplotlib'.split():\n"
        "    sys.modules[name] = None\n"
        "runpy.run_module('astropy_shapelets', run_name='__main__')"
    )
    arguments = ["measure", "image.fits", "-o", "out.ecsv"]
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "mean shear" in done.stdout

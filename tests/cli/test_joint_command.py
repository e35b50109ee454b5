"""Bands and zero points on the command line, with and without ``--joint``."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import Pointing, read_dataset, simulate_exposures
from astropy_shapelets.cli.main import main
from astropy_shapelets.io.results import read_result
from astropy_shapelets.pipeline.joint import run as joint_run


@pytest.fixture(scope="module")
def simulated():
    pytest.importorskip("galsim")
    pointings = [
        Pointing((200, 200), band="r", psf=0.8),
        Pointing((200, 200), band="i", psf=0.7, dither=(4, -7), rotation=90),
    ]
    return simulate_exposures(pointings, seed=1, shear=(0.1, 0))


@pytest.fixture
def run(simulated, tmp_path, monkeypatch, capsys):
    """Run ``measure`` beside r.fits, i.fits and bare.fits, which has no zero point."""
    monkeypatch.chdir(tmp_path)
    for name, place in (("r", 0), ("i", 1), ("bare", 1)):
        exposure, psf = simulated.exposures[place], simulated.psfs[place]
        header = exposure.wcs.to_header()
        if name != "bare":
            header.update(FILTER=exposure.band, MAGZERO=exposure.zero_point)
        fits.writeto(f"{name}.fits", exposure.data, header)
        sampling = fits.Header({"OVERSAMP": int(psf.oversampling[0])})
        fits.writeto(f"{name}.psf", psf.data, sampling)

    def command(line, status=0):
        found = main(["measure", *line.split(), "--psf", "{stem}.psf"])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return command


def test_one_catalogue_from_two_bands_after_an_interruption(run, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    printed = run("r.fits i.fits absent.fits --joint -o whole.fits", status=1)
    assert "2 of 3 used" in printed.out
    assert printed.err.count("absent.fits was left out") == 1
    whole = read_result(tmp_path / "whole.fits")
    assert whole["flux_r"].unit == whole["flux_i"].unit == u.nJy
    with monkeypatch.context() as patch:
        patch.setattr(joint_run, "lay_out", interrupt)
        run("r.fits i.fits --joint -o out.asdf", status=130)
    assert [path.name for path in tmp_path.glob("out*")] == ["out.asdf.unfinished"]
    # The exposures are prepared already, so the second run opens neither.
    monkeypatch.setattr("astropy_shapelets.pipeline.joint.files.read_chip", interrupt)
    run("r.fits i.fits --joint -o out.asdf")
    assert_array_equal(read_result(tmp_path / "out.asdf")["e1"], whole["e1"])
    assert [path.name for path in tmp_path.glob("out*")] == ["out.asdf"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("r.fits i.fits --joint -o i.fits --overwrite", "also an input"),
        ("r.fits i.fits --joint -o folder", "must end in"),
        ("r.fits i.fits -o folder --shear-bands r", "need joint"),
        ("r.fits i.fits -o folder --band r --band i --band z", "3 times for 2"),
        ("r.fits -o out.fits --zero-point 1e9", "zero_point must be"),
    ],
)
def test_mistakes(run, line, message):
    assert message in run(line, status=1).err


@pytest.mark.parametrize("kind", ["fits", "parquet"])
def test_counts_are_never_merged_with_nanojanskys(run, simulated, tmp_path, kind):
    def merge(options):
        printed = run(f"i.fits bare.fits -o out --format {kind} {options}")
        path = tmp_path / f"out/merged.{kind}"
        table = read_result(path) if kind == "fits" else read_dataset(path).to_table()
        table.sort("label")
        return printed.err, *(
            table[table["image"] == n] for n in ("i.fits", "bare.fits")
        )

    def is_blank(column):
        return np.isnan(
            getattr(column, "filled", lambda _: column)(np.nan * u.nJy)
        ).all()

    if kind == "parquet":
        pytest.importorskip("pyarrow")
    said, scaled, bare = merge("")
    assert "bare.fits has no zero point" in said
    assert scaled["flux"].unit == u.nJy
    assert is_blank(bare["flux"])
    assert not is_blank(scaled["flux"])
    said, i, z = merge(
        f"--band i --band z --zero-point {simulated.exposures[1].zero_point}"
    )
    assert "zero point" not in said
    assert is_blank(i["flux_z"])
    assert_allclose(np.asarray(z["flux_z"]), np.asarray(scaled["flux"]))

import os

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable
from numpy.testing import assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning
from astropy_shapelets.io.outputs import replace_atomically
from astropy_shapelets.io.results import (
    check_output,
    read_entry,
    read_result,
    to_plain,
    write_result,
)

ODD = [
    "Ångström ☃.fits",
    "new\nline\t",
    "it's & " * 30,
    os.fsdecode(b"\xff.fits"),
    "12",
    "",
]


@pytest.mark.parametrize("suffix", [".asdf", ".fits", ".ecsv"])
def test_odd_names_and_values_survive(tmp_path, suffix):
    meta = {"frame": "sky", "outside_share": 1e-5 / 3, "beta": np.inf, "warnings": ODD}
    meta |= {"inputs": {"image": ODD[0], "hdu": None}, "run": "1e5", "a_long_key": ODD}
    table = QTable({"x": [np.nan, 1 / 3], "ra": [1, 2] * u.deg, "label": ["a", "é"]})
    table.meta = to_plain(meta)
    write_result(tmp_path / f"out{suffix}", table)
    found = read_result(tmp_path / f"out{suffix}")
    assert dict(found.meta) == table.meta
    assert_array_equal(found["x"], table["x"])
    assert found["ra"].unit == u.deg
    assert os.listdir(tmp_path) == [f"out{suffix}"]
    if suffix == ".fits":
        with fits.open(tmp_path / "out.fits") as hdus:
            hdus.verify("exception")
            assert hdus[1].header["FRAME"] == "sky"


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.ecsv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replace_atomically(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["out.ecsv"]


def test_bad_outputs_are_explained(tmp_path):
    image, link = tmp_path / "image.fits", tmp_path / "link.fits"
    image.touch()
    link.symlink_to(image)
    for path, overwrite, message in [
        (image, False, "also an input"),
        (link, True, "also an input"),
        (tmp_path, True, "is a folder"),
        (tmp_path / "absent" / "out.fits", True, "does not exist"),
        (tmp_path / ("x" * 300 + ".fits"), True, "cannot be written"),
    ]:
        with pytest.raises(InputError, match=message):
            check_output(path, overwrite=overwrite, inputs=[image])
    with pytest.raises(InputError, match="--overwrite"):
        check_output(image, overwrite=False)


@pytest.mark.parametrize("suffix", [".asdf", ".fits", ".ecsv"])
def test_what_cannot_be_stored_does_not_cost_the_catalogue(tmp_path, suffix):
    meta = {"path": tmp_path, "odd": range(3), "naxis1": 7, "Two words": 2**70}
    write_result(tmp_path / f"out{suffix}", QTable({"x": [1.5]}, meta=meta))
    found = read_result(tmp_path / f"out{suffix}")
    assert list(found["x"]) == [1.5]
    assert dict(found.meta) == meta | {
        key: str(meta[key]) for key in meta if key != "naxis1"
    }


def test_a_model_that_cannot_be_stored_is_left_out_aloud(tmp_path):
    with pytest.warns(ShapeletsWarning, match="lacks the estimator"):
        write_result(
            tmp_path / "a.asdf", QTable({"x": [1.5]}), psf=np.eye(3), estimator=os
        )
    assert_array_equal(read_entry(tmp_path / "a.asdf", "psf"), np.eye(3))

"""Old files still load, and newer or damaged ones get a short message."""

import runpy
import subprocess
import sys
from pathlib import Path

import asdf
import numpy as np
import pytest
import yaml
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, Shapelet2D, read_asdf
from astropy_shapelets.io.asdf import FORMAT_VERSIONS, ROOT_URI

HERE = Path(__file__).parent


def check_sample(path, version):
    manifest = asdf.get_config().resource_manager[
        f"{ROOT_URI}/manifests/shapelets-{version}"
    ]
    for entry in yaml.safe_load(manifest)["tags"]:
        assert entry["tag_uri"].encode() in path.read_bytes()
    tree = read_asdf(path)
    for name, model in tree["models"].items():
        values = model(*tree["points"][: model.n_inputs])
        assert u.allclose(values, tree["values"][name], rtol=1e-10)
    if halo := tree.get("halo"):
        assert u.allclose(halo["model"](halo["radius"]), halo["value"], rtol=1e-5)
    assert tree["models"]["galaxy"].stds["c0_0"] > 0
    for name, estimator in tree["estimators"].items():
        table = estimator.measure(tree["image"], error=tree["error"])
        for column in ("e1", "e2", "r11", "r22"):
            expected = tree["tables"][name][column]
            assert np.any(expected)
            # The image is single precision, and FFTs round differently by platform.
            assert_allclose(table[column], expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize("version", FORMAT_VERSIONS)
def test_the_kept_sample_of_each_format(version):
    check_sample(HERE / "samples" / f"format-{version}.asdf", version)


def test_a_sample_is_made_once(tmp_path):
    write_sample = runpy.run_path(HERE / "make_sample.py")["write_sample"]
    check_sample(write_sample(tmp_path), FORMAT_VERSIONS[0])
    with pytest.raises(FileExistsError):
        write_sample(tmp_path)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.asdf"
    asdf.AsdfFile({"deep": [{"model": Shapelet2D(6, c0_0=3)}]}).write_to(path)
    return path


def test_read_asdf(saved):
    tree = read_asdf(saved)
    assert list(tree) == ["deep"]
    assert tree["deep"][0]["model"].c0_0 == 3


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda b: b.replace(b"shapelet2d-1.1.0", b"shapelet2d-1.9.0"),
            "newer format.*upgrade astropy_shapelets",
        ),
        (lambda b: b.replace(b"shapelet2d-1.1.0", b"shapelet3d-1.0.0"), "newer format"),
        (lambda b: b.replace(b"#ASDF_STANDARD 1", b"#ASDF_STANDARD 9"), "upgrade asdf"),
        (lambda b: b.replace(b"#ASDF 1", b"#ASDF 2"), "upgrade asdf"),
        (lambda b: b.replace(b"n_max: 6", b"n_max: x"), "damaged"),
        (lambda b: b.replace(b"n_max: 6", b"n_max: 5"), "damaged"),
        (lambda b: b[:-200], "truncated"),
        (lambda b: b[:300], "truncated"),
        (lambda b: b[:-200] + b"\x01" + b[-199:], "damaged"),
        (lambda b: b"SIMPLE  =  T", "not an ASDF file"),
        (lambda b: b"", "not an ASDF file"),
    ],
)
def test_unreadable_files(saved, damage, message):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(InputError, match=message) as caught:
        read_asdf(saved)
    assert "model.asdf" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="check the path"):
        read_asdf(tmp_path / "absent.asdf")


def test_entry_points_are_light_and_need_no_import(saved):
    code = f"""
import sys, asdf
asdf.AsdfFile().extension_manager
assert "astropy_shapelets.core" not in sys.modules
with asdf.open({str(saved)!r}) as file:
    assert file["deep"][0]["model"].n_max == 6
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)

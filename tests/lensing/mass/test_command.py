import re

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from astropy_shapelets import fit_nfw, read_asdf, shear_profile, write_dataset
from astropy_shapelets.cli.main import main
from astropy_shapelets.io.results import write_result

PLACE = ["--center", "00:14:20", "-30:24:00"]
LENS = ["--z-lens", "0.3", "--cosmology", "70,0.3", "--concentration", "4"]


@pytest.fixture(scope="module")
def south(make_cluster):
    lens = make_cluster()
    lens.center = SkyCoord("00h14m20s -30d24m")
    table = lens.table(2000, half=300, noise=0.1)
    return (
        lens,
        table,
        fit_nfw(table, lens.center, z_source=1, concentration=4, **lens.options),
    )


@pytest.fixture
def run(south, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_result(tmp_path / "shear.fits", south[1])

    def run(*words):
        return main(["mass", *words]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("words", "content"),
    [
        ([*PLACE, "--z-source", "1"], None),
        (["--center", "3.583333", "-30.4", "--z-source", "z"], None),
        ([*PLACE, "--z-source", "nz.txt"], "0.9999 5\n1.0001 5\n"),
        ([*PLACE, "--z-source", "nz.txt"], "\ufeffweight,z\r\n0,0.5\r\n7,1.0\r\n"),
        ([*PLACE, "--z-source", "nz.txt"], "# redshifts\n1.0\n1.0\n"),
    ],
)
def test_every_form_of_the_options_gives_the_mass(run, south, tmp_path, words, content):
    (tmp_path / "nz.txt").write_text(content or "", "utf-8")
    status, printed, errors = run("shear.fits", *LENS, *words)
    assert (status, errors) == (0, "")
    assert str(south[2]) in printed


def test_a_dataset_is_fitted_saved_and_drawn(run, south, tmp_path):
    write_dataset(south[1], tmp_path / "survey", order=10)
    words = "survey", *PLACE, *LENS, "--z-source", "z", "--plot", "-o", "halo.asdf"
    assert run(*words)[0] == 0
    tree = read_asdf(tmp_path / "halo.asdf")
    assert u.allclose(tree["halo"].mass.quantity, south[2].mass)
    assert tree["catalog"].meta["mass_err"] == pytest.approx(
        south[2].mass_err.value, rel=0.01
    )
    assert (tmp_path / "survey-mass.png").read_bytes().startswith(b"\x89PNG")
    status, _, errors = run(*words)
    assert status == 1
    assert "--overwrite" in errors


def test_a_profile_needs_no_centre(run, south, tmp_path):
    lens, table, fit = south
    profile = shear_profile(table, lens.center, bins=np.linspace(0.5, 5, 10) * u.arcmin)
    QTable(profile).write(tmp_path / "profile.ecsv")
    printed = run("profile.ecsv", *LENS, "--z-source", "1", "-o", "fit.fits")[1]
    mass, power = re.search(r"\(([\d.]+) .*\)e(\d+)", printed).groups()
    assert float(f"{mass}e{power}") == pytest.approx(fit.mass.value, rel=0.07)


def test_no_signal_prints_a_limit(run):
    words = "--z-source", "1", "--r-min", "390arcsec"
    status, printed, errors = run("shear.fits", *PLACE, *LENS, *words)
    assert status == 0
    assert "M200c <" in printed
    assert "upper limit" in errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--z-source", "0.1"], "no source lies behind"),
        (["--z-source", "zphot"], "not a number, a file, or one of the columns"),
        (["--z-source", "shear.fits"], "two columns of numbers"),
        (["--center", "200", "10"], "off the field"),
        (["--center", "3.5", "-130"], "not a position"),
        (["--r-min", "0.2"], "needs a unit"),
        (["--cosmology", "0.7,0.3"], "must be H0 and Omega_m"),
        (["--plot", "fit.doc"], "must end in .png"),
        (["-o", "shear.fits", "--overwrite"], "also an input"),
    ],
)
def test_mistakes_get_one_line(run, words, message):
    status, printed, errors = run(
        "shear.fits", *PLACE, *LENS, "--z-source", "1", *words
    )
    assert (status, printed, errors.count("\n")) == (1, "", 1)
    assert message in errors

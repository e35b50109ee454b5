import re

import pytest

from astropy_shapelets import InputError
from astropy_shapelets.cli import demo
from astropy_shapelets.cli.demo import run_demo
from astropy_shapelets.cli.main import main


def test_the_demo_weighs_its_cluster_and_replaces_nothing(
    tmp_path, capsys, monkeypatch
):
    # The middle of the field, which is three times as quick.
    monkeypatch.setattr(demo, "_SHAPE", (700, 700))
    (tmp_path / "cluster.png").write_text("mine")
    run_demo(tmp_path)
    printed = capsys.readouterr().out
    result = re.search(r"measured mass: +(.*\((.*) \+- (.*)\)e(\d+).*)", printed)
    mass, error = (float(f"{result[n]}e{result[4]}") for n in (2, 3))
    assert abs(mass - 1.5e15) < 3 * error
    assert mass > 2 * error
    assert float(re.search(r"(\d+) arcsec from", printed)[1]) < 30
    assert "warning" not in printed
    assert (tmp_path / "cluster.png").read_text() == "mine"
    assert (tmp_path / "cluster-2.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r"astropy-shapelets (mass .*)", printed)
    assert main(command.split()) == 0
    assert result[1] in capsys.readouterr().out


def test_a_bad_folder_is_found_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be made"):
        run_demo(tmp_path / "file" / "demo")
    assert not capsys.readouterr().out

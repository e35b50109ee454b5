import re

import numpy as np
import pytest

from astropy_shapelets import InputError
from astropy_shapelets.cli.demo import run_demo


def test_the_demo_recovers_both_lenses_and_replaces_nothing(tmp_path, capsys):
    (tmp_path / "field.png").write_text("mine")
    run_demo(tmp_path)
    printed = capsys.readouterr().out

    def numbers(label):
        line = printed.partition(label)[2].splitlines()[0]
        return np.array(re.findall(r"(?:=|\+-) ([-+.\d]+)", line), float)

    measured, error = numbers("measured shear").reshape(2, 2).T
    assert np.all(np.abs(measured - numbers("true shear")) < 3 * error)
    assert np.all(error < 0.015)
    assert np.hypot(*(numbers("peak") - numbers("true centre"))) < 130
    assert "warning" not in printed
    assert (tmp_path / "field.png").read_text() == "mine"
    for name in ("field-2.png", "cluster-2.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_a_bad_folder_is_found_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be made"):
        run_demo(tmp_path / "file" / "demo")
    assert not capsys.readouterr().out

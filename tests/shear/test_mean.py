import galsim
import numpy as np
import pytest
from astropy.table import Table, vstack

from astropy_shapelets import InputError, ShapeletsWarning, ShearEstimator, mean_shear


def make_table(e, r=1.0, **meta):
    r = np.broadcast_to(r, len(e))
    columns = {
        "e1": e[:, 0],
        "e2": e[:, 1],
        "r11": r,
        "r12": 0 * r,
        "r21": 0 * r,
        "r22": r,
    }
    return Table(columns, meta=meta)


@pytest.mark.parametrize("g", [(0.02, 0), (0, -0.1), (-0.18, 0.24)])
def test_a_ring_of_galaxies_gives_any_shear_exactly(psf, draw, lumpy, g):
    estimator = ShearEstimator(psf, noise="white")
    ring = [
        galaxy.rotate(angle * galsim.degrees).shear(g1=g[0], g2=g[1])
        for galaxy in (lumpy, lumpy.transform(-1, 0, 0, 1))
        for angle in range(0, 180, 15)
    ]
    table = estimator.measure(
        np.hstack([draw(galaxy, 64) for galaxy in ring]), error=1e-3
    )
    shear = mean_shear(table)
    assert shear.n_sources == 24
    assert (shear.g1, shear.g2) == pytest.approx(g, abs=1e-3 * np.hypot(*g))


@pytest.mark.parametrize(
    ("ratio", "method"), [(0.0, "calibrated"), (0.3, "calibrated"), (0.1, "linear")]
)
def test_errors_cover_the_truth_at_their_rate(ratio, method):
    rng = np.random.default_rng(6)
    truth = ratio if method == "linear" else np.tan(np.arcsin(2 * ratio) / 2)
    pulls = []
    for _ in range(600):
        weight = rng.uniform(0, 2, 150)
        e = weight[:, None] * (rng.normal(0, 0.3, (150, 2)) + np.array([ratio, 0]))
        shear = mean_shear(
            make_table(e, weight * rng.normal(1, 0.7, 150), method=method)
        )
        pulls.append([(shear.g1 - truth) / shear.g1_err, shear.g2 / shear.g2_err])
    assert np.mean(np.abs(pulls) < 1, axis=0) == pytest.approx(0.683, abs=0.06)


def test_neighbours_with_the_same_error_count_once():
    rng = np.random.default_rng(7)
    table = make_table(rng.normal(0, 0.3, (100, 2)), beta=3.0)
    table["x"], table["y"] = 100.0 * np.arange(100), 0.0
    twice = vstack([table, table])
    assert mean_shear(twice).g1_err == pytest.approx(mean_shear(table).g1_err)
    twice["image"] = np.repeat(["a", "b"], 100)
    assert mean_shear(twice).g1_err == pytest.approx(
        mean_shear(table).g1_err / 2**0.5, rel=0.01
    )


def test_a_response_consistent_with_zero_gives_no_shear():
    rng = np.random.default_rng(8)
    with pytest.warns(ShapeletsWarning, match="no significant response"):
        shear = mean_shear(
            make_table(rng.normal(0.1, 0.01, (100, 2)), rng.normal(0.05, 1, 100))
        )
    assert np.isnan(shear.g1)
    assert shear.g2_err == np.inf


def test_bad_tables():
    with pytest.raises(InputError, match="no column e2"):
        mean_shear(make_table(np.ones((3, 2)))["e1", "r11", "r12", "r21", "r22"])
    with pytest.raises(InputError, match="row 1"):
        mean_shear(make_table(np.array([[0, 0], [np.nan, 0]])))


def test_stamps_stacked_at_one_position_are_separate_sources():
    table = make_table(
        np.array([[0.3, 0], [-0.26, 0], [0.02, 0.3], [0.02, -0.3]]), beta=3.0
    )
    table["x"] = table["y"] = 24.0
    assert mean_shear(table).g1 == pytest.approx(0.02, abs=1e-4)

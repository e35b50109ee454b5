"""Noisy exposures, with the faults that real ones have."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from astropy_shapelets import (
    Exposure,
    InputError,
    Pointing,
    ShapeletsWarning,
    draw_sky,
    measure_exposures,
    measure_image,
    read_asdf,
    simulate_exposures,
)
from astropy_shapelets.pipeline.joint import tasks
from astropy_shapelets.plot import plot_summary
from astropy_shapelets.shear.joint import plan

SHAPE = (330, 350)


@pytest.fixture(scope="module")
def simulated():
    pointings = [
        Pointing(SHAPE, psf=0.65),
        Pointing(SHAPE, psf=0.9, dither=(12, 3), rotation=70, wcs_error=(0.7, -0.4)),
        Pointing(SHAPE, psf=0.75, dither=(-4, 9), flip=True, zero_point=32.3),
    ]
    sky = draw_sky(110, seed=2, galaxy_magnitudes=(21, 25), star_density=25)
    return simulate_exposures(pointings, seed=2, sky=sky, shear=(0.25, -0.1))


@pytest.fixture(scope="module")
def exposures(simulated):
    return simulated.observe(1, true_psf=True)


@pytest.fixture(scope="module")
def result(exposures):
    return measure_exposures(exposures)


def matched(first, second):
    """Return the rows of two tables that hold the same well-measured peaks."""
    places = [SkyCoord(t["ra"], t["dec"], unit="deg") for t in (first, second)]
    nearest, distance, _ = places[0].match_to_catalog_sky(places[1])
    rows = (distance < 0.1 * u.arcsec) & (first["snr"] > 20) & (first["size"] != 0)
    rows &= second["size"][nearest] != 0
    assert rows.sum() > 20
    return first[rows], second[nearest[rows]]


def test_one_exposure_gives_what_measure_image_does(exposures):
    alone = measure_image(exposures[0], gain=1)
    joint = measure_exposures(exposures[:1], beta=alone.estimator.beta, gain=1)
    single, stacked = matched(alone.catalog, joint.catalog)
    for name in ("snr", "flux_i", "flux_err_i"):
        assert_allclose(stacked[name], single[name], rtol=0.01)
    for name in ("e1", "e2", "r11", "r12", "q11_snr", "q2_size", "q22_flux_i"):
        error = np.abs(stacked[name] - single[name]).sum()
        assert error < 0.02 * np.abs(single[name]).sum(), name


def test_the_sum_is_deeper_and_wider_and_counts_each_galaxy_once(result, exposures):
    table, alone = result.catalog, measure_image(exposures[0]).catalog
    single, stacked = matched(alone, table)
    assert np.median(stacked["snr"] / single["snr"]) > 1.3
    assert table["x"].max() > SHAPE[1] + 20
    assert not KDTree(np.c_[table["x"], table["y"]]).query_pairs(2.0)
    assert abs(result.shear.g1 - 0.25) < 3 * result.shear.g1_err < 0.25
    assert result.checks["passed"].all()


def test_a_wrong_wcs_is_found_and_the_right_ones_are_left(result, simulated):
    shifts = [each["wcs_shift"] for each in result.catalog.meta["exposures"]]
    assert_allclose(shifts, [0, np.hypot(0.7, 0.4) / 0.2, 0], atol=0.03)
    found, true = matched(result.catalog, _stars(simulated))
    assert np.median(np.abs(found["x"] - true["x"])) < 0.03
    assert abs(np.median(found["size"])) < 0.005


def _stars(simulated):
    stars = simulated.truth[simulated.truth["kind"] == "star"]
    stars["size"] = 1
    return stars


def test_a_turned_wcs_and_missing_zero_points_are_mended(result, exposures):
    changed = [Exposure(e).replace(zero_point=None) for e in exposures]
    changed[2].wcs = changed[2].wcs.deepcopy()
    changed[2].wcs.wcs.cd = changed[2].wcs.wcs.cd @ [[1, 4e-3], [-4e-3, 1]]
    table = measure_exposures(changed).catalog
    scales = [each["flux_scale"] for each in table.meta["exposures"]]
    assert_allclose(scales, [1, 1, 10**0.28], rtol=0.01)
    before, after = matched(result.catalog, table)
    assert np.median(np.abs(after["size"] - before["size"])) < 2e-3
    in_counts = before["flux_i"].to_value(u.ABmag) - 33
    assert np.median(after["flux_i"] * 10 ** (0.4 * in_counts)) == pytest.approx(
        1, 0.01
    )


def test_what_only_one_exposure_shows_is_left_out(result, exposures, simulated):
    """Blobs as wide as stars, which no single exposure could tell from them."""
    places = np.random.default_rng(4).uniform(90, 250, (8, 2))
    y, x = np.indices(SHAPE)
    blobs = sum(400 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 6) for a, b in places)
    spoilt = [exposures[0].replace(data=exposures[0].data + blobs), *exposures[1:]]

    def new_peaks(table):
        old = KDTree(np.c_[result.catalog["x"], result.catalog["y"]])
        gap = old.query(np.c_[table["x"], table["y"]])[0]
        return np.sum((gap > 2) & (table["snr"] > 8))

    cleaned = measure_exposures(spoilt).catalog
    assert new_peaks(cleaned) == 0
    assert new_peaks(measure_exposures(spoilt, artefacts=False).catalog) >= 5
    assert [each["outliers"] > 0 for each in cleaned.meta["exposures"]] == [1, 0, 0]
    assert [each["outliers"] for each in result.catalog.meta["exposures"]] == [0, 0, 0]


def test_bad_exposures_are_reported_and_left_out(result, exposures):
    good, rng = exposures[0], np.random.default_rng(0)
    bad = [
        good.replace(data=good.data[::-1]),
        good.replace(data=rng.normal(0, 32, SHAPE)),
        good.replace(data=np.full(SHAPE, np.nan)),
        good.replace(wcs=None),
    ]
    with pytest.warns(ShapeletsWarning, match=r"exposure [3-6] was left out"):
        found = measure_exposures([*exposures, *bad])
    reasons = [each.get("reason", "") for each in found.catalog.meta["exposures"]]
    for reason, words in zip(
        reasons[3:],
        ["do not match", "do not match", "masked", "no celestial"],
        strict=True,
    ):
        assert words in reason
    assert_array_equal(found.catalog["e1"], result.catalog["e1"])
    assert found.psf[3] is None


def test_tiles_and_threads_change_nothing(result, exposures, monkeypatch):
    monkeypatch.setattr(plan, "TILE_SIDE", 150)
    table = measure_exposures(exposures, threads=2).catalog
    assert len(table) == len(result.catalog)
    for name in ("e1", "r22", "flux_i"):
        whole = np.array(result.catalog[name])
        assert np.abs(np.array(table[name]) - whole).sum() < 0.02 * np.abs(whole).sum()


def test_a_stopped_run_goes_on(result, exposures, tmp_path, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "measure_tile", stop)
        with pytest.raises(KeyboardInterrupt):
            measure_exposures(exposures, checkpoint=tmp_path)
    monkeypatch.setattr(tasks, "inspect", stop)
    table = measure_exposures(exposures, checkpoint=tmp_path).catalog
    assert_allclose(table["e1"], result.catalog["e1"], atol=1e-3 * table["e1"].max())
    changed = [exposures[0].replace(data=exposures[0].data + 1), *exposures[1:]]
    with pytest.raises(KeyboardInterrupt):
        measure_exposures(changed, checkpoint=tmp_path)


def test_a_cluster_gives_the_same(result, exposures):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, dashboard_address=None
    ) as client:
        table = measure_exposures(exposures, scheduler=client).catalog
    assert_allclose(table["e1"], result.catalog["e1"], atol=1e-3 * table["e1"].max())


def test_the_result_is_saved_whole_and_drawn(result, tmp_path):
    result.write(tmp_path / "joint.asdf")
    tree = read_asdf(tmp_path / "joint.asdf")
    assert tree["catalog"].meta == result.catalog.meta
    assert_array_equal(tree["catalog"]["flux_i"], result.catalog["flux_i"])
    assert len(tree["psf"]) == 3
    assert len(plot_summary(result).axes) > 10


def test_without_a_wcs_exposures_share_their_pixels(simulated):
    pair = [
        simulated.observe(seed, true_psf=True)[0].replace(wcs=None) for seed in (1, 2)
    ]
    found = measure_exposures(pair, method="linear")
    assert found.catalog.meta["frame"] == "pixel"
    assert abs(found.shear.g1 - 0.25) < 2.5 * found.shear.g1_err < 0.25


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: [], {}, "no exposures"),
        (lambda e: e[0], {}, "must be a list"),
        (lambda e: e[0].data, {}, "must be a list"),
        (lambda e: e[:1], {"shear_bands": ["r"]}, "bands are i"),
        (lambda e: e[:1], {"beta": 1.0}, "raise beta"),
        (lambda e: [e[0], e[1].replace(band=None)], {}, "exposure 1 has no band"),
        (lambda e: [np.zeros((50, 50))], {}, "no exposure can be measured"),
    ],
)
def test_bad_input_is_explained(exposures, change, options, message):
    with pytest.raises(InputError, match=message):
        measure_exposures(change(exposures), **options)

"""Cuts made after the measurement: their response, and what a rule may read."""

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from astropy_shapelets import (
    Exposure,
    InputError,
    ShapeletsWarning,
    ShearEstimator,
    SimulatedPSF,
    draw_population,
    mean_shear,
    render_population,
    select_sources,
    tomographic_bins,
)
from astropy_shapelets.io.results import read_result, write_result

TERMS = ["e1", "e2", "r11", "r12", "r21", "r22"]


@pytest.fixture(scope="module")
def table(field):
    exposure = Exposure(field.data, error=field.error, band="r", zero_point=30)
    return ShearEstimator(field.psf_image(), noise="white").measure(exposure)


def bright(t):
    return t["snr"] > 12


def test_a_cut_through_the_narrowest_peak_gets_its_height(table):
    """Equal sources spread by noise alone cross a cut at the rate of their density."""
    crowd, sigma = table[np.zeros(4000, int)], 0.1
    crowd["snr"] = 15.0
    crowd["size"] = 0.5 + sigma * ndtri((np.arange(len(crowd)) + 0.5) / len(crowd))
    crowd["r11"], crowd["q11_size"] = 0.0, 1.0
    response = select_sources(crowd, lambda t: t["size"] > 0.5)["r11"].mean()
    assert response == pytest.approx(1 / (sigma * np.sqrt(2 * np.pi)), rel=0.05)


def test_flux_is_that_of_the_galaxy_in_a_gaussian_aperture(psf, draw):
    estimator = ShearEstimator(psf, noise="white")
    for sigma in (1e-3, 2.0):
        image = draw(galsim.Gaussian(sigma=sigma, flux=5000).shift(0.3, -0.2))
        (row,) = estimator.measure(image, error=1.0)
        expected = 5000 / (1 + sigma**2 / estimator.beta**2)
        assert row["flux"] == pytest.approx(expected, rel=1e-3)
    calibrated = Exposure(image, error=1.0, band="i", zero_point=27)
    magnitude = estimator.measure(calibrated)["flux_i"].to_value(u.ABmag)
    assert magnitude == pytest.approx(27 - 2.5 * np.log10(expected), abs=1e-3)


def test_flux_errors_match_the_scatter_of_sky_and_source_noise(psf, draw):
    star = np.tile(draw(galsim.Gaussian(sigma=1, flux=3000), 40), (22, 22))
    noisy = np.random.default_rng(0).poisson(star.clip(0) + 25) - 25.0
    table = ShearEstimator(psf, noise="white", gain=1).measure(noisy, error=5.0)
    table = table[table["snr"] > 20]
    assert np.std(table["flux"]) == pytest.approx(np.mean(table["flux_err"]), rel=0.1)
    assert np.all(table["flux_err"] > 1.5 * table["flux"] / table["snr"])


@pytest.mark.parametrize(
    ("column", "middle"), [("snr", 12), ("size", 0.6), ("flux", 90)]
)
@pytest.mark.parametrize("one_row", [False, True])
def test_a_weight_responds_as_really_sheared_images_do(
    psf, draw, lumpy, totals, column, middle, one_row
):
    """Without noise, on a turned and mirrored sky, and with two peaks in one row."""
    pair = lumpy * 1.3 + lumpy.rotate(70 * galsim.degrees).shift(11, 8)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [48, 48]
    wcs.wcs.cd = np.array([[0.8, 0.6], [-0.6, 0.8]]) / 3600
    to_pixels = np.linalg.inv(np.diag([-3600, 3600]) @ wcs.wcs.cd).ravel()
    estimator = ShearEstimator(psf)

    def selected(g):
        image = draw(pair.shear(g2=g).transform(*to_pixels))
        with pytest.warns(ShapeletsWarning, match="noiseless"):
            found = estimator.measure(
                image, [[47, 47]] if one_row else None, error=1.0, wcs=wcs
            )
        assert found["n_peaks"].sum() == 2
        rule = lambda t: np.exp(-((t[column] / middle) ** 2))  # noqa: E731
        plain = found["r22"] @ rule(found)
        return *totals(select_sources(found, rule)), plain

    _, response, plain = selected(0)
    expected = (selected(2e-3)[0] - selected(-2e-3)[0]) / 4e-3
    tolerance = 0.1 * abs(plain - expected[1])
    assert_allclose(response[0, 1], expected[0], rtol=2e-3, atol=tolerance)
    assert_allclose(response[1, 1], expected[1], atol=tolerance)


def test_hard_cuts_are_unbiased_only_with_their_response():
    """Opposite shears, with the noise added and subtracted, as in test_bias.py."""
    shape, g, sigma, psf = (512, 512), 0.1, 32.0, SimulatedPSF(3.5, (0.03, 0))
    options = {"spacing": 24, "margin": -4, "star_density": 0}
    population = draw_population(
        shape, seed=3, galaxy_magnitudes=(24.2, 24.8), **options
    )
    population["half_light_radius"] = population["half_light_radius"].clip(max=2.2)
    estimator = ShearEstimator(psf.image(0, 0), noise="white")
    sums = []
    for sign in (1, -1):
        image = render_population(population, shape, psf=psf, shear=(sign * g, 0))[0]
        for seed in range(40):
            noise = np.random.default_rng(seed // 2).normal(0, sigma, shape)
            found = estimator.measure(image + (-1) ** seed * noise, error=sigma)
            cut = select_sources(found, lambda t: t["snr"] < 10)
            kept = found[found["snr"] < 10]
            sums.append([(sign * t["e1"].sum(), t["r22"].sum()) for t in (cut, kept)])
    e, r = np.reshape(sums, (2, 20, 2, 2, 2)).sum((0, 2)).T
    ratio = e.sum(1) / r.sum(1)
    m = ratio * (1 + g**2) / g - 1
    error = (e - ratio[:, None] * r).std(1, ddof=1) / r.mean(1) / 20**0.5 / g
    assert abs(m[0]) < 3 * error[0] < m[1]


def test_a_rule_that_keeps_all_changes_nothing(table):
    selected = select_sources(table, lambda t: np.ones(len(t), bool))
    assert mean_shear(selected) == mean_shear(table)
    assert "selected" not in table.colnames


def test_a_cut_and_its_opposite_add_up_to_the_whole(table):
    parts = tomographic_bins(table, lambda t: t["flux_r"], [0, 4.5, 7, 1e9] * u.uJy)
    assert all(part["selected"].sum() > 5 for part in parts)
    for name in TERMS:
        assert_allclose(sum(part[name] for part in parts), table[name], atol=1e-12)


def test_one_selection_after_another_equals_both_at_once(table):
    """Differences are exact for these weights, so the two agree row by row."""

    def first(t):
        return t["snr"] / (2 * table["snr"].max())

    def second(t):
        return (t["size"] + 2) / 5

    twice = select_sources(select_sources(table, first), second)
    once = select_sources(table, lambda t: first(t) * second(t))
    assert not np.allclose(once["r11"], once["selected"] * table["r11"], 0.01)
    for name in [*TERMS, "selected", "q11_snr"]:
        assert_allclose(twice[name], once[name], atol=1e-12)


def test_a_colour_that_shear_cannot_change_has_no_response(table):
    """Each galaxy has one colour throughout, so both its fluxes respond alike."""
    both, color = table.copy(), np.random.default_rng(1).uniform(0.8, 1.2, len(table))
    for name in table.colnames:
        if name.endswith("flux_r"):
            both[name.replace("flux_r", "flux_g")] = color * table[name]
    both["flux_err_g"] = 3 * table["flux_err_r"]
    chosen = select_sources(both, lambda t: t["flux_g"] > t["flux_r"])
    assert 0 < chosen["selected"].sum() < len(table)
    for name in TERMS:
        assert_array_equal(chosen[name], table[name] * (color > 1))


def test_a_cut_at_the_median_has_a_response(table):
    moving = select_sources(table, lambda t: t["size"] > np.median(t["size"]))
    fixed = select_sources(table, lambda t: t["size"] > np.median(table["size"]))
    plain = table["r11"] @ fixed["selected"]
    assert moving["r11"].sum() - plain == pytest.approx(
        fixed["r11"].sum() - plain, rel=0.6
    )


@pytest.mark.parametrize("suffix", ["asdf", "fits", "ecsv"])
def test_a_table_from_a_file_gives_the_same(table, tmp_path, suffix):
    def rule(t):
        return (t["flux_r"] > 5 * u.uJy) & (t["flux_r"] > 8 * t["flux_err_r"])

    path = tmp_path / f"result.{suffix}"
    write_result(path, table)
    for read in [read_result] + [Table.read] * (suffix != "asdf"):
        found = select_sources(read(path), rule)
        assert_array_equal(found["r11"], select_sources(table, rule)["r11"])


def test_a_cut_on_shape_is_refused_however_it_is_read(table):
    for rule in (lambda t: t["e1"] > 0, lambda t: t.as_array()["e1"] > 0):
        with pytest.raises(InputError, match="reads e1, for which no response"):
            select_sources(table, rule)


def test_a_column_from_elsewhere_is_named(table):
    table = QTable(table)
    table["mag_auto"], table["z"] = np.log10(table["snr"]), np.sin(table["x"])
    with pytest.warns(ShapeletsWarning, match="reads mag_auto, for which"):
        select_sources(table, lambda t: (t["mag_auto"] > 1) & (t["x"] > 50))
    kept = select_sources(table, lambda t: t["z"] > 0, unlensed=["z"])
    assert_array_equal(kept["r11"], table["r11"] * (table["z"] > 0))


def test_a_ready_made_answer_is_noticed(table):
    with pytest.warns(ShapeletsWarning, match="does not use the table"):
        select_sources(table, lambda t: bright(table))
    with pytest.raises(InputError, match="must be a function"):
        select_sources(table, bright(table))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t: t[t["snr"] > 10]["snr"] > 0, "for each of"),
        (lambda t: t["snr"], "from 0 to 1"),
        (lambda t: np.log(-t["snr"]), "got nan"),
        (lambda t: np.random.default_rng().random(len(t)), "seed them"),
    ],
)
def test_a_bad_rule_is_explained(table, rule, message):
    with pytest.raises(InputError, match=message):
        select_sources(table, rule)


def test_a_table_of_the_first_release_is_refused(table):
    old = table[[name for name in table.colnames if name[0] != "q"]]
    with pytest.raises(InputError, match=r"0\.1\.0 did not store them"):
        select_sources(old, bright)

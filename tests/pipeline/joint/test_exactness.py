"""Without noise, a sum of unlike exposures must hold the true sky."""

import warnings
from unittest import mock

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import (
    Pointing,
    ShapeletsWarning,
    SimulatedPSF,
    draw_sky,
    measure_exposures,
    select_sources,
    simulate_exposures,
)
from astropy_shapelets.shear.engine.noise.image import ImageNoise

SHAPE = (260, 300)
POINTINGS = [
    Pointing(SHAPE, psf=0.55, rotation=12, chips=(1, 2), gap=8),
    Pointing(SHAPE, psf=1.0, dither=(5, -3), rotation=140, flip=True, distortion=0.003),
    Pointing((200, 200), psf=SimulatedPSF(2.6, (0.06, 0.03)), pixel_scale=0.3),
    Pointing(SHAPE, band="g", psf=1.1, dither=(-2, 4), zero_point=31.5),
]


def measure(shear, sky, **options):
    simulated = simulate_exposures(
        POINTINGS, seed=1, sky=sky, shear=shear, shear_positions=False
    )
    exposures = simulated.observe(0, noise=0, true_psf=True)
    # The stated noise then sets the weights and the S/N, but no bias is corrected.
    noiseless = [ImageNoise(32.0, 1.0, np.ones((1, 1)), noiseless=True)]
    with (
        warnings.catch_warnings(action="ignore", category=ShapeletsWarning),
        mock.patch("astropy_shapelets.shear.base.settle_noise", return_value=noiseless),
    ):
        result = measure_exposures(
            exposures,
            simulated.truth["label", "ra", "dec"],
            noise="white",
            background_box=None,
            artefacts=False,
            checks=False,
            **options,
        )
    return result.catalog, simulated.truth


@pytest.fixture(scope="module")
def sky():
    sky = draw_sky(
        50, seed=3, spacing=5.5, galaxy_magnitudes=(22.5, 24), star_density=25
    )
    sky["half_light_radius"] = sky["half_light_radius"].clip(max=0.4)
    return sky


@pytest.fixture(scope="module")
def runs(sky):
    return [measure((0, g), sky) for g in (0, 0.01, -0.01)]


def usable(runs):
    tables = [table for table, _ in runs]
    good = [(t["flags"] == 0) & np.isfinite(t["flux_g"] + t["flux_i"]) for t in tables]
    rows = np.all(good, axis=0) & (runs[0][1]["kind"] != "star")
    assert rows.sum() > 20
    return [table[rows] for table in tables]


def test_each_galaxy_responds_as_really_sheared_exposures_do(runs):
    plain, plus, minus = usable(runs)
    for i in "12":
        found = (plus[f"e{i}"] - minus[f"e{i}"]) / 0.02
        assert np.abs(plain[f"r{i}2"] - found).mean() < 0.01 * plain["r22"].mean()
    slope = (plus["e2"] - minus["e2"]).sum() / 0.02
    assert slope / plain["r22"].sum() == pytest.approx(1, abs=3e-3)


def test_a_weight_on_another_bands_flux_responds_likewise(runs):
    def rule(t):
        return 1 / (1 + np.exp(t["flux_g"] / (700 * u.nJy) - 1))

    tables = usable(runs)
    plain, plus, minus = (select_sources(table, rule) for table in tables)
    # What the weight's own change adds, with the rows' errors taken out of both.
    weight = plain["selected"]
    found = (
        plus["e2"] - minus["e2"] - weight * (tables[1]["e2"] - tables[2]["e2"])
    ).sum()
    predicted = (plain["r22"] - weight * tables[0]["r22"]).sum()
    assert predicted == pytest.approx(found / 0.02, rel=0.1)
    assert predicted > 0.005 * plain["r22"].sum()


def test_stars_have_no_size_and_their_true_flux_and_place(runs):
    table, truth = runs[0]
    rows = (truth["kind"] == "star") & (table["flags"] == 16) & (table["flux_g"] > 0)
    assert rows.sum() > 5
    assert_allclose(table["size"][rows], 0, atol=3e-3)
    for band in "gi":
        found = table[f"flux_{band}"][rows].to_value(u.ABmag)
        assert_allclose(found, truth[f"mag_{band}"][rows], atol=4e-3)
    assert_allclose(table["x"], truth["x"], atol=0.01)


def test_a_galaxys_colour_does_not_change_its_shape(sky, runs):
    """Bands added with weights that change with wavenumber would fail this."""
    bluer = sky.copy()
    bluer["mag_g"] -= 1.5
    table, truth = measure((0, 0), bluer, beta=runs[0][0].meta["beta"])
    before, after = usable([runs[0], (table, truth)])
    change = after["size"] - before["size"]
    assert np.median(np.abs(change)) < 1e-3
    ratio = (after["flux_g"] / before["flux_g"]).to_value(u.one)
    assert_allclose(ratio, 10**0.6, rtol=5e-3)

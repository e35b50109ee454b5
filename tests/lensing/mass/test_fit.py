import re

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.testing import assert_allclose

from astropy_shapelets import (
    InputError,
    NFWLens,
    ShapeletsWarning,
    excess_surface_density,
    fit_nfw,
    redshift_distribution,
    shear_profile,
)
from astropy_shapelets.lensing.mass.search import choose_minimum

REDSHIFTS = 0.2, 0.45, 0.8, 2.0


@pytest.fixture(scope="module")
def rings(lens):
    """Sources at four redshifts whose shapes cancel, so that a fit must be exact."""
    return lens.table(3000, half=250, z=REDSHIFTS, ring=8)


@pytest.fixture(scope="module")
def noisy(lens):
    return lens.table(6000)


def fit(lens, table, **options):
    return fit_nfw(
        table, **({"center": lens.center, "z_source": 1.0} | lens.options | options)
    )


@pytest.mark.parametrize("linear", [False, True])
def test_the_fit_is_exact_into_the_strong_core(lens, linear):
    table = lens.table(800, half=100, z=REDSHIFTS, ring=8, linear=linear)
    result = fit(lens, table, z_source="z")
    assert result.mass.to_value(u.Msun) == pytest.approx(1e15, rel=2e-3)
    assert result.concentration == pytest.approx(4, rel=2e-3)
    assert result.n_sources == np.sum(table["z"] > 0.3)
    assert_allclose(result.profile["g_t"], result.profile["model"], rtol=2e-3)


def test_a_distribution_must_be_weighted_as_the_shear_is(lens, rings):
    options = {"concentration": 4, "r_min": 0.3 * u.Mpc}
    weighted = fit(lens, rings, z_source=redshift_distribution(rings, "z"), **options)
    counted = fit(lens, rings, z_source=(REDSHIFTS, [1] * 4), **options)
    assert weighted.mass.value == pytest.approx(1e15, rel=0.04)
    assert counted.mass.value < 0.8e15
    assert str(weighted).endswith("Msun for c = 4")


def test_the_model_that_is_returned_describes_the_sources(lens, rings):
    result = fit(lens, rings, z_source="z", r_min=0.4 * u.Mpc)
    profile = result.profile
    assert_allclose(result.model(profile["radius"]), profile["g_t"], rtol=0.08)


def test_errors_match_the_scatter(lens):
    table = lens.table(40 * 600, half=300, noise=0.06)
    fits = [fit(lens, table[start::40]) for start in range(40)]
    pulls = [
        [(f.mass.value - 1e15) / f.mass_err.value for f in fits],
        [(f.concentration - 4) / f.concentration_err for f in fits],
    ]
    assert_allclose(np.std(pulls, axis=1), 1, atol=0.3)
    assert_allclose(np.mean(pulls, axis=1), 0, atol=0.5)
    assert np.mean([f.chi2 / f.dof for f in fits]) == pytest.approx(1, abs=0.3)


def test_the_centre_is_found(lens):
    rings = lens.table(500, half=250, z=REDSHIFTS, ring=4, noise=0.15)
    start = lens.center.directional_offset_by(1 * u.rad, 25 * u.arcsec)
    result = fit(lens, rings, center=start, z_source="z", fit_center=True)
    assert result.center.separation(lens.center) < 0.1 * u.arcsec
    assert result.mass.value == pytest.approx(1e15, rel=3e-3)
    assert np.all(
        (result.center_err > 0.1 * u.arcsec) & (result.center_err < 9 * u.arcsec)
    )


def test_every_way_to_give_places_and_radii_agrees(lens, noisy):
    options = {"concentration": 4, "r_min": 1 * u.arcmin}
    expected = fit(lens, noisy, **options).mass
    length = lens.cosmology.kpc_proper_per_arcmin(0.3) * u.arcmin
    for changes in [
        {"center": lens.center.galactic},
        {"center": (1000, 2000), "r_min": 300 * u.pix},
        {"r_min": length},
    ]:
        assert u.allclose(fit(lens, noisy, **options | changes).mass, expected, 2e-3)
    flat = noisy["x", "y", "e1", "e2", "r11", "r12", "r21", "r22"]
    flat.meta["frame"] = "pixel"
    with pytest.raises(InputError, match="give pixel_scale"):
        fit(lens, flat, center=(1000, 2000))
    result = fit(lens, flat, center=(1000, 2000), pixel_scale=0.2 * u.arcsec, **options)
    assert u.allclose(result.mass, expected, 5e-3)
    assert result.center == (1000, 2000)


def test_missing_redshifts_are_left_out(lens, rings):
    table, options = rings.copy(), {"z_source": "z", "concentration": 4}
    table["z"] = np.ma.array(table["z"], mask=np.arange(len(table)) < 80)
    table["z"][80:160], table["z"][160:240], table["z"][240:320] = np.nan, -99, 99
    assert fit(lens, table, **options).mass == fit(lens, rings[320:], **options).mass


def test_a_profile_in_wide_annuli_gives_the_same_mass(lens):
    table = lens.table(10_000, half=400, ring=4, noise=0.1)
    profile = shear_profile(
        table, lens.center, bins=[1, 2.5, 6] * u.arcmin, covariance=True
    )
    assert fit(lens, profile, concentration=4).mass.value == pytest.approx(
        1e15, rel=0.01
    )
    del profile["r_min"]
    assert fit(lens, profile, concentration=4).mass.value > 1.04e15


def test_an_excess_surface_density_gives_the_same_mass(lens, rings):
    bins = np.geomspace(0.2, 1.1, 6) * u.Mpc
    profile = excess_surface_density(
        rings, lens.center, z_source="z", bins=bins, **lens.options
    )
    result = fit_nfw(profile, concentration=4, **lens.options)
    assert result.mass.value == pytest.approx(1e15, rel=0.02)
    del profile["sigma_crit"]
    assert fit_nfw(profile, concentration=4, **lens.options).mass.value > 1.1e15


def test_a_profiles_covariance_is_used(lens):
    radius = [2, 4, 8] * u.arcmin
    halo = NFWLens(1e15, z_source=1.0, **lens.options)
    g = halo.reduced_shear(radius)
    profile = QTable({"radius": radius, "g_t": g, "g_t_err": [1e-3] * 3})
    profile["covariance"] = covariance = 1e-6 * (0.2 * np.eye(3) + 0.8)
    halo.mass = 1.001e15 * u.Msun
    slope = (halo.reduced_shear(radius) - g) / 1e12
    expected = (slope @ np.linalg.solve(covariance, slope)) ** -0.5
    assert fit(lens, profile, concentration=4).mass_err.value == pytest.approx(
        expected, rel=0.01
    )
    with pytest.raises(InputError, match="square matrix"):
        fit(lens, profile[1:])


def test_no_signal_gives_an_upper_limit_that_holds(make_cluster):
    light, limits = make_cluster(3e13), []
    for seed in range(30):
        with pytest.warns(ShapeletsWarning, match="only an upper limit: M200c <"):
            result = fit(light, light.table(600, seed=seed))
        assert not result.detected
        assert result.concentration_err == np.inf
        assert 0 <= result.mass.value < result.upper_limit.value < 2e15
        limits.append([result.mass.value, result.upper_limit.value])
    masses, limits = np.transpose(limits)
    assert np.mean(limits > 3e13) >= 0.9
    assert 0 < np.mean(masses == 0) < 0.6


@pytest.mark.parametrize(("heavy", "chosen"), [(-24, 2), (-40, 5)])
def test_a_monster_that_mimics_the_halo_must_win_clearly(heavy, chosen):
    masses = np.log([1e13, 3e14, 1e15, 3e15, 8e15, 1.5e16, 3e16])
    misfits = np.array([-1, -17, -21, -17, -11, heavy, 46])
    assert choose_minimum(masses, misfits) == chosen


def test_the_wrong_sign_is_reported_and_gives_no_tight_limit(lens, noisy):
    table = noisy.copy()
    table["e1"], table["e2"] = -table["e1"], -table["e2"]
    with pytest.warns(ShapeletsWarning) as caught:
        result = fit(lens, table)
    assert "check the centre, and the signs" in str(caught[0].message)
    assert result.significance < -5
    assert result.upper_limit.value > 3e13


def test_a_centre_off_the_field_must_be_meant(lens, rings):
    half = rings[rings["x"] > 1200]
    with pytest.raises(InputError, match=r"off the field, 0\.[67]\d* arcmin"):
        fit(lens, half, z_source="z")
    with pytest.warns(ShapeletsWarning, match="off the field"):
        result = fit(lens, half, z_source="z", r_max=2 * u.Mpc)
    assert result.mass.value == pytest.approx(1e15, rel=3e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z_source": 0.2}, "no source lies behind the lens"),
        ({"z_source": "z", "z_lens": 1.5}, "no source lies behind the lens"),
        ({"z_source": ([0.1, 0.3], [1, 1])}, "no source lies behind the lens"),
        ({"z_source": "zphot"}, "no column 'zphot'"),
        ({"z_source": None}, "z_source must be"),
        ({"z_source": 0.30001}, "more than a halo of"),
        ({"z_lens": -0.3}, "z_lens must be"),
        ({"center": SkyCoord(60, 0, unit="deg")}, "may be off the field"),
        ({"center": (0.01, 60.0)}, "looks like this field's RA and Dec"),
        ({"center": None}, "center must be"),
        ({"r_min": 0.5}, "r_min needs a unit"),
        ({"r_min": 5 * u.Mpc}, "from zero to r_max"),
        ({"r_max": 15 * u.arcsec}, "a mass needs 20"),
        ({"concentration": 0}, "concentration must be"),
    ],
)
def test_bad_input_is_named(lens, noisy, options, message):
    with pytest.raises(InputError, match=message):
        fit(lens, noisy, **options)


def test_a_real_profile_gives_the_mass_that_clmm_finds(data_dir, lens):
    text = (data_dir / "wtg_shear_profiles" / "a1835.lens").read_text()
    shear, sources = (
        np.array(part.split(), float) for part in re.split(r"\w+ =", text)[1:]
    )
    profile = QTable(shear.reshape(-1, 3), names=["radius", "g_t", "g_t_err"])
    profile["radius"] *= u.arcmin
    z_source = tuple(sources.reshape(-1, 2).T)
    result = fit(lens, profile, z_lens=0.2523, z_source=z_source, concentration=4)
    # From CLMM 1.16, in benchmarks/mass_references.py.
    assert result.mass.value == pytest.approx(2.2256e15, rel=0.002)

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from astropy_shapelets import (
    InputError,
    NFWLens,
    excess_surface_density,
    shear_profile,
)
from astropy_shapelets.lensing import annuli

BINS = [0.3, 0.4, 0.55, 0.75] * u.Mpc
ANGLES = [0.5, 2, 4] * u.arcmin


def same_halo(cosmology, z):
    """Return M200c and c at z of the halo that has 1e13 and 4 at a redshift of 0.3."""
    ratio = (cosmology.efunc(z) / cosmology.efunc(0.3)) ** 2

    def mass(c):
        return 1e13 * (np.log1p(c) - c / (1 + c)) / (np.log(5) - 0.8)

    c = brentq(lambda c: mass(c) / 1e13 - ratio * (c / 4) ** 3, 1, 10)
    return mass(c), c


@pytest.mark.parametrize("column", [True, False])
def test_a_stack_over_redshifts_gives_the_halos_profile(make_cluster, column):
    redshifts, tables = [0.2, 0.35, 0.6], []
    centers = SkyCoord([10, 100, 250], [-70, 0, 89.9], unit="deg")
    for z, center in zip(redshifts, centers, strict=True):
        lens = make_cluster(*same_halo(make_cluster.cosmology, z), z=z)
        lens.center = center
        tables.append(lens.table(3000, half=60 / z, z=(0.5, 1.5), ring=4))
    table = vstack(tables)
    weight = [np.sum(table["r11"][table["z"] == z]) for z in (0.5, 1.5)]
    profile = excess_surface_density(
        table,
        centers,
        z_lens=redshifts,
        z_source="z" if column else ([0.5, 1.5], weight),
        bins=BINS.to(u.kpc),
        cosmology=lens.cosmology,
    )
    halo = NFWLens(1e13, z_lens=0.3, cosmology=lens.cosmology, output="surface_density")
    expected = halo.excess_surface_density(profile["radius"])
    assert u.allclose(profile["delta_sigma"], expected, 0.015 if column else 0.04)
    assert u.allclose(profile["delta_sigma_x"], 0 * expected, atol=1e-3 * expected)


def test_a_stack_of_one_is_the_profile(lens, monkeypatch):
    table = lens.table(2000)
    expected = shear_profile(table, lens.center, bins=ANGLES)
    monkeypatch.setattr(annuli, "_PAIRS_AT_ONCE", 300)
    far = SkyCoord([lens.center.ra, 90 * u.deg], [lens.center.dec] * 2)
    stack = shear_profile(table, far, bins=ANGLES)
    for name in expected.colnames:
        assert u.allclose(stack[name], expected[name])


def test_weights_choose_among_lenses(lens):
    table = lens.table(2000)
    options = {"z_source": 1.0, "bins": BINS, **lens.options}
    two = lens.center.directional_offset_by(0, [0, 2] * u.arcmin)
    both = excess_surface_density(table, two, weights=[3, 0], **options)
    first = excess_surface_density(table, lens.center, **options)
    for name in first.colnames:
        assert u.allclose(both[name], first[name])


def test_the_covariance_matches_the_scatter_when_lenses_share_sources(make_cluster):
    lens, bins = make_cluster(1e8), [1, 1.5, 2] * u.arcmin
    rng = np.random.default_rng(1)
    centers = lens.center.directional_offset_by(
        rng.uniform(0, 7, 20), rng.uniform(0, 30, 20) * u.arcsec
    )
    table, profiles = lens.table(1000, half=200, linear=True), []
    e = np.array(table["e1"] + 1j * table["e2"])
    for _ in range(150):
        turned = e * np.exp(2j * np.pi * rng.random(len(e)))
        table["e1"], table["e2"] = turned.real, turned.imag
        profiles.append(shear_profile(table, centers, bins=bins, covariance=True))
    expected = np.mean([profile["covariance"] for profile in profiles], axis=0)
    found = np.cov([profile["g_t"] for profile in profiles], rowvar=False)
    assert expected[0, 1] > 0.3 * np.sqrt(expected[0, 0] * expected[1, 1])
    # Twice the error of a variance from this many samples.
    assert_allclose(found, expected, atol=0.25 * expected.max())


def test_patches_give_the_jackknife(lens):
    table = lens.table(6000, half=1500)
    steps = np.arange(-1200, 1300, 160) * u.arcsec
    centers = lens.center.spherical_offsets_by(steps, 0 * steps)
    profile = shear_profile(table, centers, bins=ANGLES, patches=8, covariance=True)
    rest = [np.delete(np.arange(16), [2 * i, 2 * i + 1]) for i in range(8)]
    samples = [shear_profile(table, centers[rows], bins=ANGLES)["g_t"] for rows in rest]
    expected = 7 * np.cov(samples, rowvar=False, ddof=0)
    assert_allclose(profile["covariance"], expected, atol=0.05 * expected.max())
    assert_allclose(profile["g_t_err"] ** 2, np.diag(profile["covariance"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": ANGLES}, "must be lengths"),
        ({"z_source": 0.1}, "no source lies behind"),
        ({"z_source": "z", "z_lens": 2}, "no source lies behind"),
        ({"z_lens": [0.1, 0.2]}, "z_lens must be"),
        ({"center": SkyCoord(5, 5, unit="deg")}, "no measured source lies within"),
        ({"center": (3, 4)}, "must be a SkyCoord"),
        ({"weights": [-1]}, "weights must hold"),
        ({"patches": 5}, "many centres"),
    ],
)
def test_bad_input_is_named(lens, options, message):
    good = {"center": lens.center, "z_source": 1.0, "bins": BINS, **lens.options}
    with pytest.raises(InputError, match=message):
        excess_surface_density(lens.table(300), **good | options)

import numpy as np
import pytest
import treecorr
from astropy import units as u
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, shear_profile, treecorr_catalog

EDGES = np.geomspace(150, 800, 5)


def true_profile(table, halo):
    x, y = np.array(table["x"]), np.array(table["y"])
    radius = np.hypot(x - halo.centre[0], y - halo.centre[1])
    weight = np.array(table["r11"])
    total = np.histogram(radius, EDGES, weights=weight * abs(halo.shear(x, y)))[0]
    return total / np.histogram(radius, EDGES, weights=weight)[0]


def test_a_mass_gives_positive_tangential_shear_in_any_frame(cluster, halo, wcs):
    cases = [(halo.centre, EDGES)]
    if wcs is not None:
        sky = wcs.pixel_to_world(*halo.centre)
        cases += [
            (halo.centre, EDGES * u.arcsec),
            (sky.galactic, EDGES / 60 * u.arcmin),
            ((sky.ra, sky.dec), list(EDGES * u.arcsec)),
        ]
    for centre, bins in cases:
        profile = shear_profile(cluster, centre, bins=bins)
        assert_allclose(profile["g_t"], true_profile(cluster, halo), rtol=2e-3)
        assert_allclose(profile["g_x"], 0, atol=1e-5)
        assert np.all(profile["r_min"] < profile["radius"])
        assert np.all(profile["radius"] < profile["r_max"])


def test_treecorr_finds_the_same_tangential_and_cross_shear(make_table, halo, wcs):
    table = make_table(lambda x, y: halo.shear(x, y) * (0.8 + 0.6j), wcs, n=600)
    if wcs is None:
        lens, units = treecorr.Catalog(x=[halo.centre[0]], y=[halo.centre[1]]), {}
    else:
        sky = wcs.pixel_to_world(*halo.centre)
        lens = treecorr.Catalog(
            ra=[sky.ra.deg], dec=[sky.dec.deg], ra_units="deg", dec_units="deg"
        )
        units = {"sep_units": "arcsec"}
    ng = treecorr.NGCorrelation(min_sep=150, max_sep=800, nbins=4, brute=True, **units)
    ng.process(lens, treecorr_catalog(table), num_threads=1)
    profile = shear_profile(table, halo.centre, bins=EDGES)
    assert_allclose(ng.xi, 0.8 * true_profile(table, halo), rtol=2e-3)
    assert_allclose(profile["g_t"], ng.xi, rtol=1e-3)
    assert_allclose(profile["g_x"], ng.xi_im, rtol=1e-3)


def test_treecorr_copes_with_negative_responses(make_table):
    table = make_table(lambda x, y: 0 * x + 0.03 - 0.04j, noise=1e-4)
    for name in ("e1", "e2", "r11", "r22"):
        table[name][::7] *= -1
    gg = treecorr.GGCorrelation(min_sep=100, max_sep=1000, nbins=3)
    gg.process(treecorr_catalog(table, npatch=4), num_threads=1)
    assert_allclose(gg.xip, 0.05**2, rtol=1e-3)


def test_errors_match_the_scatter(make_table):
    pulls = []
    for seed in range(60):
        table = make_table(lambda x, y: 0j * x, noise=0.25, seed=seed)
        profile = shear_profile(table, (1000, 1000), bins=[0, 300, 600, 900])
        pulls += [profile[g] / profile[f"{g}_err"] for g in ("g_t", "g_x")]
    assert np.std(pulls) == pytest.approx(1, abs=0.12)


def test_default_annuli_hold_every_source(cluster, halo):
    profile = shear_profile(cluster, halo.centre)
    assert len(profile) == 8
    assert profile["n_sources"].sum() == np.count_nonzero(cluster["r11"])
    assert np.all(profile["g_t"] > 0)


def test_an_empty_annulus_is_nan(make_table, halo):
    row = shear_profile(make_table(halo.shear), halo.centre, bins=[5000, 6000])[0]
    assert np.isnan(row["g_t"]) and row["g_t_err"] == np.inf and row["n_sources"] == 0


@pytest.mark.parametrize(
    ("centre", "bins", "message"),
    [
        (SkyCoord(1, 2, unit="deg"), 4, "pixel axes"),
        (SkyCoord(1, 2, unit="deg"), [1, 2], "angles"),
        ((1, 2), [1, 2] * u.arcmin, "pixel axes"),
        ((1, 2), [1, 2] * u.kpc, "neither"),
        ((1, 2), [3, 2], "rising"),
        ((1, 2), 0, "from 1"),
        ((1, np.nan), 4, "center"),
        (3.0, 4, "center"),
    ],
)
def test_bad_requests_are_named(make_table, halo, centre, bins, message):
    with pytest.raises(InputError, match=message):
        shear_profile(make_table(halo.shear, n=50), centre, bins=bins)


def test_pixels_of_different_images_are_not_mixed(make_table, halo):
    table = make_table(halo.shear, n=50)
    table["image"] = np.arange(50) % 2
    with pytest.raises(InputError, match="several images"):
        treecorr_catalog(table)

import galsim
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from astropy_shapelets import (
    InputError,
    SimulatedPSF,
    add_noise,
    draw_population,
    render_population,
    simulate_field,
)


def one_source(kind, e=(0.2, -0.3), radius=3.0):
    columns = {"x": 60.3, "y": 47.8, "kind": kind, "flux": 2e4}
    return Table([columns | {"half_light_radius": radius, "e1": e[0], "e2": e[1]}])


@pytest.mark.parametrize(
    ("kind", "galaxy"),
    [
        ("exponential", galsim.Exponential(half_light_radius=3)),
        ("devaucouleurs", galsim.DeVaucouleurs(half_light_radius=3, trunc=15)),
        ("star", galsim.DeltaFunction()),
    ],
)
def test_small_stamps_match_galsim_on_the_whole_image(kind, galaxy):
    image, _ = render_population(one_source(kind), (100, 128), shear=(0.1, 0.05))
    lensed = galaxy.shear(g1=0.2, g2=-0.3).shear(g1=0.1, g2=0.05).withFlux(2e4)
    psf = galsim.Moffat(3.5, fwhm=3.5).shear(g1=0.03, g2=-0.02)
    expected = galsim.Convolve(lensed, psf).drawImage(
        nx=128, ny=100, scale=1, offset=(60.3 - 63.5, 47.8 - 49.5), dtype=float
    )
    assert_allclose(image, expected.array, atol=5e-4 * image.max())
    assert image.sum() == pytest.approx(2e4, rel=3e-3)


def test_a_source_across_the_edge_is_cropped():
    whole, _ = render_population(one_source("exponential"), (100, 128))
    part, _ = render_population(one_source("exponential"), (50, 55))
    assert_array_equal(part, whole[:50, :55])


def test_a_twin_is_the_galaxy_turned_by_90_degrees():
    source = one_source("exponential")
    source["x"] = source["y"] = 40.0
    psf = SimulatedPSF(shear=(0, 0))
    first, _ = render_population(source, (81, 81), psf=psf)
    twin, _ = render_population(source, (81, 81), psf=psf, rotate=True)
    assert_allclose(twin, np.rot90(first), atol=1e-4 * first.max())
    assert source["e1"][0] == 0.2


def test_sheared_positions_follow_galsim():
    _, truth = render_population(
        one_source("exponential"), (21, 21), shear=(0.1, -0.2), shear_positions=True
    )
    moved = galsim.PositionD(50.3, 37.8).shear(galsim.Shear(g1=0.1, g2=-0.2))
    assert_allclose([truth["x"][0], truth["y"][0]], [moved.x + 10, moved.y + 10])


def test_shear_as_a_function_spares_the_stars():
    field = simulate_field((200, 200), seed=1, shear=lambda x, y: (x / 2e3, -y / 1e3))
    truth = field.truth
    galaxy = truth["kind"] != "star"
    assert 0 < galaxy.sum() < len(truth)
    assert_allclose(truth["g1"], galaxy * truth["x"] / 2e3)
    assert_allclose(truth["g2"], galaxy * -truth["y"] / 1e3)


def test_counts_sizes_and_shapes_follow_the_stated_laws():
    table = draw_population((6000, 6000), seed=2)
    galaxies = table[table["kind"] != "star"]
    assert np.sum(galaxies["mag"] < 25) / 400 == pytest.approx(45, rel=0.03)
    assert np.sum(table["kind"] == "star") == 2000
    near_23 = galaxies[abs(galaxies["mag"] - 23) < 0.3]
    assert np.median(near_23["half_light_radius"]) == pytest.approx(2.5, rel=0.05)
    assert_allclose([galaxies["e1"].std(), galaxies["e2"].std()], 0.25, rtol=0.03)
    assert np.mean(galaxies["kind"] == "devaucouleurs") == pytest.approx(0.2, abs=0.01)


def test_a_grid_keeps_sources_apart():
    table = draw_population((120, 200), seed=3, spacing=40)
    assert len(table) == 15
    gaps = np.hypot(*(np.subtract.outer(table[c], table[c]) for c in "xy"))
    assert np.sort(gaps)[:, 1].min() > 39


def test_the_varying_psf_is_the_one_that_stars_are_drawn_with():
    field = simulate_field((128, 128), seed=4, psf_variation=0.05, galaxy_density=0)
    star = one_source("star")
    star["x"], star["y"] = 100.0, 20.0
    drawn = render_population(star, (128, 128), psf=field.psf)[0][12:29, 92:109] / 2e4
    for (x, y), agrees in [((100, 20), True), ((20, 100), False)]:
        psf = field.psf_image(x, y)
        core = slice(len(psf) // 2 - 8, len(psf) // 2 + 9)
        assert np.allclose(psf[core, core], drawn, atol=2e-5) == agrees


@pytest.mark.parametrize("sky", [2.0, 300.0])
def test_noise_is_poisson(sky):
    data, _ = add_noise(np.zeros((300, 300)), seed=5, sky_level=sky, read_noise=0)
    counts = np.sort(data.ravel() + sky)
    values = np.unique(counts)
    assert_array_equal(values, np.rint(values))
    measured = np.searchsorted(counts, values, side="right") / counts.size
    assert_allclose(measured, stats.poisson.cdf(values, sky), atol=0.006)


@pytest.mark.parametrize("source_noise", [True, False])
def test_error_describes_the_noise(source_noise):
    image = np.full((300, 300), 3000.0)
    data, error = add_noise(image, seed=6, read_noise=20, source_noise=source_noise)
    assert_allclose(error**2, 4400 if source_noise else 1400)
    pulls = (data - image) / error
    assert_allclose([pulls.mean(), pulls.std()], [0, 1], atol=0.012)


def test_a_seed_fixes_sources_and_noise_whatever_the_shear():
    plus, again, minus, other = (
        simulate_field((96, 128), seed=seed, shear=(g, 0))
        for seed, g in [(7, 0.02), (7, 0.02), (7, -0.02), (8, 0.02)]
    )
    assert_array_equal(plus.data, again.data)
    noise = [field.data - field.noiseless for field in (plus, minus, other)]
    assert np.std(noise[0] - noise[1]) < 0.02 * noise[0].std()
    assert np.std(noise[0] - noise[2]) > noise[0].std()


def test_the_wcs_has_north_up_and_east_left():
    field = simulate_field((128, 128), seed=9, wcs=True)
    truth = field.truth
    assert_allclose((truth["dec"] - 2) * 18000, truth["y"] - 63.5, atol=0.01)
    assert_allclose((150 - truth["ra"]) * 18000, truth["x"] - 63.5, atol=0.1)


def test_an_empty_field_is_pure_noise():
    field = simulate_field((64, 64), seed=1, galaxy_density=0, star_density=0, wcs=True)
    assert len(field.truth) == 0
    assert not field.noiseless.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**6, 10)}, "16384"),
        ({"shear": (0.9, 0.9)}, "below 1"),
        ({"shear": lambda x, y: (0, 0), "shear_positions": True}, "constant"),
        ({"psf_fwhm": -1}, "FWHM"),
        ({"galaxy_density": 1e12}, "galaxy_density"),
        ({"spacing": 500}, "spacing"),
        ({"sky_level": -1}, "sky_level"),
        ({"pixel_scale": 0}, "pixel_scale"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate_field(**{"shape": (64, 64), "seed": 0} | options)

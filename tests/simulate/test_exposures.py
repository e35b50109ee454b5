import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table, vstack
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    InputError,
    Pointing,
    SimulatedPSF,
    draw_sky,
    simulate_exposures,
)

pytestmark = pytest.mark.filterwarnings("ignore:'where' used without 'out'")

HALO = galsim.NFWHalo(8e14, 4, 0.3, galsim.PositionD(12, -7))
MOFFAT = galsim.Moffat(3.5, fwhm=0.7).shear(g1=0.03, g2=-0.02)
TELESCOPE = galsim.OpticalPSF(
    lam_over_diam=0.24, obscuration=0.3, coma1=0.1, astig2=0.1
)


def one_galaxy(west=3.0, north=-2.0):
    sky = draw_sky(60, seed=1)[:1]
    values = {"west": west, "north": north, "half_light_radius": 0.6, "redshift": 1.2}
    values |= {"e1": 0.2, "e2": -0.3, "mag_i": 22.0, "mag_r": 23.0}
    values |= {"bulge_fraction": 0.3, "bulge_radius": 0.3, "bulge_e2": 0.1}
    for name, value in (values | {"kind": "exponential"}).items():
        sky[name][0] = value
    disc = galsim.Exponential(half_light_radius=0.6).shear(g1=0.2, g2=-0.3)
    bulge = galsim.DeVaucouleurs(half_light_radius=0.3, trunc=1.5).shear(g2=0.1)
    return sky, 0.7 * disc + 0.3 * bulge


def draw_with_galsim(galaxy, psf, exposure, row):
    """GalSim reads the WCS from its header, and knows nothing of our Jacobians."""
    header = {"PC1_2": 0.0, "PC2_1": 0.0} | dict(exposure.wcs.to_header(relax=True))
    wcs = galsim.GSFitsWCS(header=header)
    sky = galsim.CelestialCoord(row["ra"] * galsim.degrees, row["dec"] * galsim.degrees)
    image = galsim.ImageD(*exposure.shape[::-1], wcs=wcs)
    seen = galsim.Convolve(galaxy, wcs.local(world_pos=sky).toWorld(psf))
    return seen.drawImage(image, center=wcs.toImage(sky)).array


@pytest.mark.parametrize(
    ("psf", "plan"),
    [
        (MOFFAT, {}),
        (MOFFAT, {"rotation": 33, "flip": True, "dither": (2.3, 1.1), "band": "r"}),
        (MOFFAT, {"pixel_scale": 0.3, "distortion": 0.05, "dither": (-5, 3)}),
        (TELESCOPE, {"rotation": 1 * u.rad, "zero_point": 30.0}),
    ],
)
def test_an_exposure_matches_galsim_through_its_wcs(psf, plan):
    sky, galaxy = one_galaxy()
    plan = Pointing((90, 110), psf=0.7 if psf is MOFFAT else psf, **plan)
    made = simulate_exposures(
        [plan], seed=1, sky=sky, shear=(0.1, 0.05), center=(20, -75)
    )
    (exposure,) = made.observe(1, noise=0)
    flux = 10 ** (0.4 * (exposure.zero_point - sky[f"mag_{exposure.band}"][0]))
    lensed = flux * galaxy.shear(g1=0.1, g2=0.05)
    expected = draw_with_galsim(
        lensed, psf.dilate(1 / plan.scale), exposure, made.truth[0]
    )
    assert_allclose(exposure.data, expected, atol=5e-4 * expected.max())


def test_a_halo_lenses_a_galaxy_as_galsim_does():
    sky, galaxy = one_galaxy(-30.0, 40.0)
    plan = Pointing((80, 80), dither=(-30, 40))
    # Magnification thins the galaxies out; under some seed this one is left.
    made = next(
        made
        for seed in range(20)
        if (made := simulate_exposures([plan], seed=seed, sky=sky, shear=HALO)).truth
    )
    lensed = 10**4.4 * galaxy.lens(*HALO.getLensing((-30.0, 40.0), 1.2))
    (exposure,) = made.observe(1, noise=0)
    expected = draw_with_galsim(lensed, MOFFAT.dilate(5), exposure, made.truth[0])
    assert_allclose(exposure.data, expected, atol=5e-4 * expected.max())


@pytest.fixture(scope="module")
def cluster():
    sky = draw_sky(400, seed=2)
    made = simulate_exposures(
        [Pointing((8, 8))], seed=2, sky=sky, shear=HALO, members=300
    )
    return sky, made.truth


def test_each_galaxy_is_lensed_at_its_own_redshift(cluster):
    _, truth = cluster
    behind = truth[truth["redshift"] > 0.3][::20]
    place = np.array(behind["west"]), np.array(behind["north"])
    expected = HALO.getLensing(place, np.array(behind["redshift"]))
    for name, values in zip(["g1", "g2", "magnification"], expected, strict=True):
        assert_allclose(behind[name], values, rtol=2e-4, atol=2e-5)
    assert not np.any(truth["g1"][truth["redshift"] <= 0.3])


def test_magnification_thins_the_galaxies_out(cluster):
    sky, truth = cluster
    field = truth[~truth["member"]]
    assert len(field) < 0.9 * len(sky)
    assert field["magnification"].sum() == pytest.approx(len(sky), rel=0.04)


def test_members_are_red_unlensed_and_crowd_the_centre(cluster):
    _, truth = cluster
    color, member = truth["mag_g"] - truth["mag_i"], truth["member"]
    assert member.sum() == 300
    assert color[member].std() < 0.05
    assert color[member].min() > np.quantile(color[truth["redshift"] > 0.4], 0.8)
    assert not np.any(truth["g2"][member])
    radius = np.hypot(truth["west"] - 12, truth["north"] + 7)[member]
    assert np.mean(radius < radius.max() / 2) > 0.45


@pytest.mark.parametrize(
    "psf", [0.25, TELESCOPE, SimulatedPSF(lambda x, y: 3 + x / 50 + y / 200)]
)
def test_the_true_psf_is_what_a_star_looks_like(psf):
    sky = one_galaxy(0.73, -1.31)[0]
    sky["kind"], sky["bulge_fraction"] = ["star"], 0.0
    made = simulate_exposures([Pointing((61, 71), psf=psf)], seed=1, sky=sky)
    (exposure,) = made.observe(1, noise=0, true_psf=True)
    y, x = np.indices(exposure.shape)
    star = exposure.psf.evaluate(x, y, 10**4.4, *made.truth["x", "y"][0])
    assert_allclose(exposure.data, star, atol=0.012 * star.max())


@pytest.mark.parametrize(
    ("profile", "fwhm"),
    [
        (galsim.Airy(0.1, obscuration=0.3, flux=5), 0.0983),
        (galsim.Kolmogorov(fwhm=0.7), 0.7),
        (galsim.Gaussian(fwhm=2), 2),
    ],
)
def test_any_galsim_profile_is_a_psf(profile, fwhm):
    psf = Pointing(psf=profile, pixel_scale=0.1).true_psf()
    assert psf.fwhm == pytest.approx(fwhm / 0.1, rel=0.05)
    expected = profile.withFlux(1).dilate(10).kValue(0.2, 0.1)
    assert psf.profile().kValue(0.2, 0.1) == pytest.approx(expected)


def test_noise_gaps_and_wcs_errors():
    plans = [
        Pointing((200, 200), sky_level=400, read_noise=15, chips=(1, 2), gap=10),
        Pointing((200, 200), wcs_error=(0.1, -0.3)),
    ]
    made = simulate_exposures(plans, seed=3)
    first, second = (each.read() for each in made.observe(4, source_noise=False))
    assert_array_equal(np.flatnonzero(first.bad.all(0)), np.arange(95, 105))
    noise = (first.data - made.noiseless[0])[~first.bad]
    assert noise.std() == pytest.approx(first.error, rel=0.02)
    assert first.error == 25
    other = (second.data - made.noiseless[1])[~first.bad]
    assert abs(np.corrcoef(noise, other)[0, 1]) < 0.02
    true, wrong = (each.wcs.pixel_to_world(50, 60) for each in made.exposures)
    east, north = true.spherical_offsets_to(wrong)
    assert_allclose([-east.arcsec, north.arcsec], [0.1, -0.3], atol=1e-4)


def test_each_exposure_has_its_own_artefacts_under_any_noise():
    trail = np.zeros((100, 100))
    trail[40] = 50
    plans = [Pointing((100, 100), cosmic_rays=9), Pointing((100, 100), hot_pixels=7)]
    made = simulate_exposures([*plans, Pointing((100, 100), artefacts=trail)], seed=3)
    for seed in (1, 2):
        pairs = zip(
            made.observe(seed), made.observe(seed, artefacts=False), strict=True
        )
        rays, hot, line = (dirty.data - clean.data for dirty, clean in pairs)
        assert 9 < np.count_nonzero(rays) < 200
        assert_allclose(
            rays, made.observe(0, noise=0)[0].data - made.noiseless[0], atol=1e-9
        )
        assert np.count_nonzero(hot > 300) == 7
        assert_allclose(line, trail, atol=1e-9)


def test_a_place_is_matched_to_the_source_that_lights_it():
    sky = vstack([one_galaxy(0.0, 0.0)[0], one_galaxy(1.5, 0.0)[0]])
    sky["label"], sky["mag_i"], sky["mag_r"] = [1, 2], [19, 26], [24, 24]
    made = simulate_exposures([Pointing((41, 41))], seed=1, sky=sky)
    places = Table({"x": [20.0, 27.5], "y": [20.0, 20.0]})
    assert list(made.match(places)["label"]) == [1, 1]
    assert list(made.match(places, "r")["label"]) == [1, 2]


def test_a_seed_fixes_the_sky_and_a_twin_turns_it():
    plans = [Pointing((64, 64))]
    first = simulate_exposures(plans, seed=5, shear=(0.02, 0)).truth
    twin = simulate_exposures(plans, seed=5, shear=(-0.02, 0), rotate=True).truth
    assert_array_equal(first["mag_g"], twin["mag_g"])
    assert_array_equal(first["e1"], -twin["e1"])


def test_galaxies_come_from_catsim(data_dir):
    catalog = Table.read(data_dir / "catsim_10k" / "small_cat.fits")
    sky = draw_sky(3 * u.arcmin, seed=1, catalog=catalog, star_density=0)
    source = catalog[[np.argmin(abs(catalog["i_ab"] - mag)) for mag in sky["mag_i"]]]
    assert np.mean(source["redshift"] == sky["redshift"]) > 0.99
    assert np.mean(source["u_ab"] == sky["mag_u"]) > 0.99
    modulus = np.hypot(sky["e1"], sky["e2"])
    minor = sky["half_light_radius"] * np.sqrt((1 - modulus) / (1 + modulus))
    assert np.mean(np.isclose(minor, source["b_d"])) > 0.99
    made = simulate_exposures([Pointing((1000, 1000), band="z")], seed=1, sky=sky)
    flux = 10 ** (0.4 * (33 - sky["mag_z"]))
    assert made.noiseless[0].sum() == pytest.approx(flux.sum(), rel=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate_exposures([], seed=1), "one or more Pointing"),
        (lambda: simulate_exposures([Pointing(band="K")], seed=1), "mag_K"),
        (lambda: simulate_exposures([Pointing()], seed=1, members=3), "need a cluster"),
        (lambda: simulate_exposures([Pointing()], seed=1, shear=(1, 1)), "below 1"),
        (lambda: Pointing(distortion=3), "a fraction"),
        (lambda: Pointing(dither=3 * u.m), "must be an angle"),
        (lambda: Pointing(pixel_scale=0), "pixel_scale must be a positive"),
        (lambda: draw_sky(60, seed=1, catalog=Table({"a": [1]})), "no column redshift"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()

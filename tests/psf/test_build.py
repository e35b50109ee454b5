from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from photutils.psf import PSFPhotometry, SourceGrouper
from photutils.segmentation import SourceCatalog, detect_sources

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    build_psf,
    psf_diagnostics,
    read_image,
)
from astropy_shapelets.imaging.exposure import Exposure
from astropy_shapelets.imaging.sky import measure_background
from astropy_shapelets.psf import build

K = np.linspace(-1.5, 1.5, 7)
KINDS = np.repeat(["star", "saturated", "pair", "galaxy", "ray"], [40, 3, 3, 40, 14])


@pytest.fixture(scope="module")
def scene(sky):
    """Return layers of stars, galaxies, cosmic rays and noise, and where they are."""
    rng = np.random.default_rng(5)
    places = sky.places(10, rng)
    flux = 10 ** rng.uniform(2.8, 4.3, len(places))
    flux[KINDS == "saturated"] = [1e5, 2e5, 1e6]
    lit, pair, galaxy = KINDS != "galaxy", KINDS == "pair", KINDS == "galaxy"
    lit &= KINDS != "ray"
    stars = sky.draw(places[lit], flux[lit]) + sky.draw(
        places[pair] + 3, flux[pair] / 2
    )
    shapes = [
        galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2)
        for radius, g1, g2 in rng.uniform([1, -0.4, -0.4], [4, 0.4, 0.4], (40, 3))
    ]
    rays = np.zeros_like(stars)
    for x, y in places[KINDS == "ray"].astype(int):
        rays[y : y + 2, x : x + 3] = 500
    layers = SimpleNamespace(
        places=places,
        stars=stars.clip(max=3000),
        galaxies=sky.draw(places[galaxy], flux[galaxy], shapes),
        rays=rays,
        noise=rng.normal(size=stars.shape),
    )
    layers.image = layers.stars + layers.galaxies + layers.rays + layers.noise
    return layers


@pytest.fixture(scope="module")
def psf(scene):
    return build_psf(scene.image, scene.places)


def worst(sky, psf):
    probes = [(80, 90), (330, 100), (210, 210), (100, 340), (340, 330)]
    return np.abs([sky.errors(psf, *probe) for probe in probes]).max()


def test_picks_the_stars_and_says_why_not(sky, scene, psf):
    stars = psf.stars
    kinds = KINDS[stars["label"] - 1]
    assert set(kinds[stars["used"]]) == {"star"}
    assert stars["used"].sum() >= 38
    assert set(stars["reason"][kinds == "saturated"]) == {"saturated"}
    assert set(stars["reason"][kinds == "ray"]) == {"sharp"}
    assert set(stars["reason"][kinds == "galaxy"]) <= {"extended", "faint"}
    used = stars[stars["used"]]
    assert_allclose(
        np.c_[used["x"], used["y"]], scene.places[used["label"] - 1], atol=0.1
    )
    assert worst(sky, psf) < 3e-3
    assert psf.field_bounds == (-0.5, 419.5, -0.5, 419.5)


def test_own_detection_with_masks_and_leftover_sky(sky, scene):
    mask = np.random.default_rng(6).random(scene.image.shape) < 0.01
    mask[:, ::83] = True
    data = np.where(mask, 1e6, scene.image + np.linspace(-0.5, 1.5, sky.width))
    assert worst(sky, build_psf(data, error=1.0, mask=mask)) < 3e-3


def test_source_catalog_of_stars_only(sky, scene):
    data = scene.stars + scene.noise
    assert (
        worst(sky, build_psf(data, SourceCatalog(data, detect_sources(data, 3, 5))))
        < 3e-3
    )


def test_scale_order_rotation_and_mirror_change_nothing(sky, scene, psf):
    expected = psf.fourier_at(K, K, 100, 300)[0]
    x, y = scene.places[::-1].T
    last = sky.width - 1
    mirrored = build_psf(1e-20 * scene.image[:, ::-1], Table({"x": last - x, "y": y}))
    assert_allclose(mirrored.fourier_at(-K, K, last - 100, 300)[0], expected, atol=1e-7)
    turned = build_psf(np.rot90(scene.image), np.c_[y, last - x])
    assert_allclose(turned.fourier_at(K, -K, 300, last - 100)[0].T, expected, atol=1e-7)


@pytest.mark.parametrize("layers", [(), ("galaxies",), ("galaxies", "rays")])
@pytest.mark.parametrize("with_catalog", [False, True])
def test_no_locus_is_invented(scene, layers, with_catalog):
    data = scene.noise + sum(getattr(scene, name) for name in layers)
    with pytest.raises(InputError, match="too few stars"):
        build_psf(data, scene.places if with_catalog else None)


def test_a_few_stars_give_a_warning(make_sky, scene):
    sky = make_sky(variation=0)
    data = sky.draw(scene.places[:4], [3e3, 5e3, 1e4, 2e4]) + scene.noise
    with pytest.warns(ShapeletsWarning, match="only 4 stars"):
        psf = build_psf(data + scene.galaxies)
    assert psf.degree == 0
    assert worst(sky, psf) < 3e-3


def test_sizes_that_no_polynomial_follows_give_a_warning(make_sky, scene):
    data = scene.noise.copy()
    for first, fwhm in enumerate((3.4, 3.65)):
        data += make_sky(fwhm, 0).draw(scene.places[first:80:2], np.full(40, 1e4))
    with pytest.warns(ShapeletsWarning, match="differ in size"):
        build_psf(data)


def test_small_galaxies_do_not_hide_or_join_a_few_stars(make_sky, scene):
    sky, rng = make_sky(2.4, 0.3), np.random.default_rng(7)
    shapes = [
        galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2)
        for radius, g1, g2 in rng.uniform([0.6, -0.3, -0.3], [1.5, 0.3, 0.3], (88, 3))
    ]
    data = scene.noise + sky.draw(scene.places[:12], np.geomspace(500, 1e4, 12))
    data += sky.draw(scene.places[12:], rng.uniform(120, 400, 88), shapes)
    psf = build_psf(data, scene.places)
    assert np.sum(psf.stars["used"][:12]) >= 11
    assert worst(sky, psf) < 0.01


def test_work_is_capped_and_the_image_never_copied(scene, monkeypatch):
    sizes, read = [], Exposure.read

    def record(exposure, region):
        pixels = read(exposure, region)
        sizes.append(pixels.data.size)
        return pixels

    monkeypatch.setattr(Exposure, "read", record)
    monkeypatch.setattr(build, "MAX_STARS", 15)
    stars = build_psf(scene.image, scene.places, degree=1).stars
    assert max(sizes) < 0.6 * scene.image.size
    assert 13 <= stars["used"].sum() <= 15
    surplus = stars[stars["reason"] == "surplus"]
    assert surplus["snr"].max() < stars["snr"][stars["used"]].min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"catalog": Table({"x": [], "y": []})}, "too few stars"),
        ({"catalog": [(np.nan, 3), (-50, 2)]}, "too few stars"),
        ({"mask": True}, "masked"),
        ({"mask": np.zeros((3, 3))}, "shape"),
        ({"degree": 9}, "limit"),
        ({"reserve": 0.9}, "reserve"),
    ],
)
def test_bad_input(scene, options, message):
    with pytest.raises(InputError, match=message):
        build_psf(scene.image, **options)


class TestDiagnostics:
    @pytest.fixture(scope="class")
    @staticmethod
    def pair(scene):
        """Return diagnostics of a good model, and of one that ignores the variation."""
        return [
            psf_diagnostics(build_psf(scene.image, scene.places, degree=d, reserve=0.4))
            for d in (2, 0)
        ]

    def test_residuals_are_those_of_the_truth(self, pair):
        good, bad = pair
        assert not good.residuals["used"].any()
        assert 14 <= len(good.residuals) <= 17
        for name in ("size", "g1", "g2"):
            assert abs(getattr(good, name)) < 3.5 * getattr(good, f"{name}_err") < 0.01
        u, v = (np.array(bad.residuals[name]) / 210 - 1 for name in "xy")
        assert np.polyfit(u, bad.residuals["d_g1"], 1)[0] == pytest.approx(
            0.04, rel=0.2
        )
        assert np.polyfit(v, bad.residuals["d_size"], 1)[0] == pytest.approx(
            0.1, rel=0.2
        )

    def test_rho_statistics_match_a_sum_over_pairs(self, pair):
        rho = pair[1].rho_statistics(min_sep=2, max_sep=200, n_bins=2)
        stars = {k: np.array(v) for k, v in pair[1].residuals.columns.items()}
        g, dg = (stars[f"{p}g1"] + 1j * stars[f"{p}g2"] for p in ("model_", "d_"))
        q, place = g * stars["d_size"], stars["x"] + 1j * stars["y"]
        gaps = np.abs(place - place[:, None])
        weights = (
            np.outer(stars["weight"], stars["weight"]) * (gaps > 20) * (gaps < 200)
        )
        for n, (a, b) in enumerate([(dg, dg), (g, dg), (q, q), (dg, q), (g, q)], 1):
            expected = (a @ weights @ b.conj()).real / weights.sum()
            assert rho[f"rho{n}"][1] == pytest.approx(expected, rel=1e-4)
            assert np.isnan(rho[f"rho{n}"][0])

    def test_needs_stars(self, psf, constant):
        with pytest.raises(InputError, match=r"reserve=0\.2"):
            psf_diagnostics(psf)
        with pytest.raises(InputError, match="not fitted to stars"):
            psf_diagnostics(constant)
        assert len(psf_diagnostics(psf, stars="used").residuals) >= 38


def test_sdss_stars_and_magnitudes(data_dir):
    image = fits.getdata(data_dir / "sdss_frame/frame-r-000094-1-0012.fits.bz2")
    survey = fits.getdata(data_dir / "sdss_frame/photoObj-000094-1-0012.fits")
    survey = survey[(survey["NCHILD"] == 0) & (survey["OBJC_FLAGS"] & 2 == 0)]
    x, y = survey["COLC"][:, 2] - 0.5, survey["ROWC"][:, 2] - 0.5
    is_star, magnitude = survey["OBJC_TYPE"] == 6, survey["PSFMAG"][:, 2]
    psf = build_psf(image)
    used = psf.stars[psf.stars["used"]]
    gaps = np.hypot(used["x"][:, None] - x, used["y"][:, None] - y)
    assert len(used) > 80
    assert np.mean(is_star[gaps.argmin(axis=1)] & (gaps.min(axis=1) < 1.5)) >= 0.9

    bright = is_star & (magnitude < 19) & (survey["OBJC_FLAGS"] & 1 << 18 == 0)
    photometry = PSFPhotometry(psf, 11, aperture_radius=5, grouper=SourceGrouper(12))
    found = photometry(image, init_params=Table({"x": x[bright], "y": y[bright]}))
    assert np.std(2.5 * np.log10(found["flux_fit"]) + magnitude[bright]) < 0.03


def without_sky(path):
    exposure = Exposure(read_image(path))
    return measure_background(exposure).subtract_from(exposure)


def test_ntt_field(data_dir):
    psf = build_psf(without_sky(data_dir / "ntt_emmi_field/galaxies.fits"))
    used = psf.stars[psf.stars["used"]]
    assert 25 <= len(used) <= 60
    assert 2 * np.median(used["model_g1"]) == pytest.approx(0.1, abs=0.03)
    assert 2.355 * np.median(used["model_radius"]) == pytest.approx(2.3, abs=0.15)


@pytest.mark.parametrize("pattern", ["hdfn*/example.fits", "jwst_nircam*/*stamp.fits"])
def test_space_images_have_no_locus(data_dir, pattern):
    with pytest.raises(InputError, match="too few stars"):
        build_psf(without_sky(next(data_dir.glob(pattern))))

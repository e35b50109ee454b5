"""Neighbours, sky and wings: scenes drawn by GalSim, and real fields."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from astropy_shapelets import (
    DecompositionFlag,
    EllipticalShapelet2D,
    InputError,
    ShapeletsWarning,
    VaryingShapeletPSF,
    catalog_model_image,
    catalog_residual_image,
    decompose,
    decompose_catalog,
)

FAILED = DecompositionFlag.FAILED
SEEING = galsim.Moffat(3, fwhm=3.2).shear(g2=0.04)
PSF = SEEING.drawImage(nx=41, ny=41, scale=1).array


def disc(flux, radius, q=1.0, angle=0.0, kind=galsim.Exponential):
    profile = kind(half_light_radius=radius, flux=flux)
    return profile.shear(q=q, beta=angle * galsim.degrees)


def paint(shape, *sources, seeing=SEEING):
    image = galsim.ImageD(shape[1], shape[0], xmin=0, ymin=0, scale=1)
    for profile, place in sources:
        seen = galsim.Convolve(profile, seeing)
        seen.drawImage(image, center=tuple(place), add_to_image=True)
    return image.array


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def both_signs(image, places, **options):
    """Return two tables whose noise cancels to first order."""
    options = {"error": 1.0, "psf": PSF} | options
    extra = noise(image.shape)
    return [decompose_catalog(image + s * extra, places, **options) for s in (1, -1)]


def mean(tables, name):
    return np.mean([table[name] for table in tables], axis=0)


@pytest.mark.parametrize("elliptical", [False, True])
@pytest.mark.parametrize("kind", [galsim.Exponential, galsim.DeVaucouleurs])
def test_flux_and_ellipticity_are_kept_at_snr_100(kind, elliptical):
    image = paint((64, 64), (disc(1, 4, 0.5, 25, kind), (31.2, 32.4)))
    flux = 100 / np.linalg.norm(image)
    tables = both_signs(flux * image, [(31, 32)], elliptical=elliptical)
    assert mean(tables, "flux") == pytest.approx(flux, rel=0.07)
    assert mean(tables, "ellipticity") == pytest.approx(0.5, rel=0.05)
    angle = np.arctan2(mean(tables, "e2"), mean(tables, "e1")) / 2
    assert np.degrees(angle) == pytest.approx(25, abs=1)
    assert mean(tables, "half_light_radius") == pytest.approx(4, rel=0.12)
    assert mean(tables, "reduced_chi2") == pytest.approx(1, abs=0.06)
    assert not any(table["flags"][0] for table in tables)


def test_a_row_and_decompose_give_the_same_elliptical_model():
    galaxy = disc(3000, 4, 0.5, 25, galsim.DeVaucouleurs)
    image = paint((64, 64), (galaxy, (31.2, 32.4))) + noise((64, 64))
    options = {"error": 1.0, "psf": PSF, "elliptical": True}
    row, model = decompose_catalog(image, **options)[0], decompose(image, **options)
    basis = {name: row[name] for name in ("x_0", "y_0", "beta", "g1", "g2")}
    rebuilt = EllipticalShapelet2D.from_coefficients(row["coefficients"], **basis)
    assert_allclose([rebuilt.flux, rebuilt.size], [row["flux"], row["size"]])
    assert model.flux == pytest.approx(3000, rel=0.07)
    assert_allclose([model.flux, model.flux_err], [row["flux"], row["flux_err"]], 0.05)


@pytest.mark.parametrize(
    ("host", "place", "options"),
    [
        (disc(900, 4, 0.6, 70), (46.5, 41), {}),
        (disc(30000, 5, 0.7, 10, galsim.DeVaucouleurs), (55, 46), {}),
        (disc(20000, 6, 0.5, 80) + disc(6000, 1.5), (52, 49), {"elliptical": True}),
        (disc(30000, 5), (56, 40), {"psf": None}),
        (disc(30000, 5), (56, 40), {"n_max": 6}),
        (galsim.DeltaFunction(30000), (49, 40), {}),
    ],
)
def test_the_faint_member_of_a_blend_keeps_its_own_flux(host, place, options):
    image = paint((80, 84), (host, (40, 40.3)), (disc(400, 2, 0.7, 130), place))
    tables = both_signs(image, [(40, 40), place], **options)
    assert mean(tables, "flux")[1] == pytest.approx(400, rel=0.1)
    assert mean(tables, "flux")[0] == pytest.approx(host.flux, rel=0.05)
    assert tables[0]["flags"][1] == DecompositionFlag.BLENDED
    assert tables[0]["blendedness"][1] > tables[0]["blendedness"][0]


@pytest.mark.parametrize("listed", [0, 1])
def test_a_neighbour_need_not_be_listed(listed):
    places, fluxes = [(40, 40), (57, 44)], [20000, 1000]
    image = paint((80, 84), (disc(20000, 4), places[0]), (disc(1000, 2), places[1]))
    tables = both_signs(image, [places[listed]])
    assert mean(tables, "flux")[0] == pytest.approx(fluxes[listed], rel=0.02)


@pytest.fixture(scope="module")
def field():
    """Twenty-five discs, far enough apart to count as independent trials."""
    rng = np.random.default_rng(1)
    places = np.mgrid[20:200:40, 20:200:40].reshape(2, -1).T + rng.uniform(
        -3, 3, (25, 2)
    )
    discs = [disc(600, rng.uniform(2, 3), 0.6, rng.uniform(0, 180)) for _ in places]
    return paint((200, 200), *zip(discs, places, strict=True)), places


def pulls(table, name, truth):
    return np.sqrt(np.mean(((table[name] - truth) / table[f"{name}_err"]) ** 2))


def test_errors_allow_for_correlated_noise(field):
    image, places = field
    smooth = gaussian_filter(noise(image.shape), 0.7, mode="wrap")
    data = image + smooth / smooth.std() / 2
    table = decompose_catalog(data, places, error=0.5, psf=PSF)
    # Taken as independent, the pixels would give errors 2.4 times too small.
    for name, truth in [("flux", 600), ("x_centroid", places[:, 0])]:
        assert 0.65 < pulls(table, name, truth) < 1.45


@pytest.mark.parametrize("sky", [None, True])
def test_a_sloping_sky_is_found(field, sky):
    image, places = field
    level = 50 + np.arange(200) / 100
    data = image + level + noise(image.shape)
    table = decompose_catalog(data, places if sky is None else None, psf=PSF, sky=sky)
    table = table[table["snr"] > 10]
    assert len(table) == 25
    assert_allclose(table["sky"], 50 + table["x"] / 100, atol=0.08)
    assert np.mean(table["flux"]) == pytest.approx(600, rel=0.03)
    assert 0.65 < pulls(table, "flux", 600) < 1.45


def test_threads_and_the_flux_scale_change_nothing(field):
    data, places = field[0][:80, :120] + noise((80, 120)), field[1]
    data += paint((80, 120), (disc(9000, 6, 0.5) + disc(900, 1).shift(4, 3), (42, 38)))
    places = np.r_[places, [(42, 38)]]
    one, two = (decompose_catalog(data, places, threads=n) for n in (1, 3))
    assert_allclose(one["coefficients"], two["coefficients"], rtol=0, atol=0)
    tiny = decompose_catalog(2.0**-70 * data, places)
    assert_allclose(2.0**70 * tiny["flux"], one["flux"], rtol=1e-6)


def test_detail_beyond_the_profile_is_kept():
    arms = sum(
        (disc(700, 1.5).shift(x, y) for x, y in [(5, 2), (-6, -1), (1, 6)]),
        disc(9000, 5),
    )
    clean = paint((72, 72), (arms, (36, 35)))
    table = decompose_catalog(
        clean + noise(clean.shape), [(36, 35)], error=1.0, psf=PSF
    )
    assert table["flux"][0] == pytest.approx(arms.flux, rel=0.03)
    assert table["y_centroid"][0] == pytest.approx(35 + arms.centroid.y, abs=0.15)
    left = catalog_residual_image(clean, table, psf=PSF)
    assert np.linalg.norm(left) < 0.04 * np.linalg.norm(clean)


def test_each_tile_of_a_large_image_uses_its_own_psf():
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 2, 0], terms[1, 0, 2] = 1, 0.1, -0.1
    psf = VaryingShapeletPSF([terms], [2.0], (0, 2400, 0, 40))
    data, places = np.zeros((40, 2400)), [(30.3, 20), (1199.6, 19), (2370, 21.5)]
    for x, y in places:
        star = psf.at(x, y).components[0].to_galsim()
        stamp = galsim.Convolve(disc(5000, 2), star).drawImage(
            nx=40, ny=40, scale=1, method="no_pixel", offset=(x % 1 + 0.5, y - 19.5)
        )
        data[:, int(x) - 20 : int(x) + 20] += stamp.array
    table = decompose_catalog(data, places, error=0.1, psf=psf)
    assert_allclose(np.c_[table["x_centroid"], table["y_centroid"]], places, atol=0.01)
    assert_allclose(table["e1"], 0, atol=0.01)
    assert_allclose(catalog_model_image(table, data.shape, psf=psf), data, atol=0.6)


def test_what_cannot_be_right_is_flagged():
    shape, flag = (60, 60), DecompositionFlag
    image = paint(shape, (disc(8000, 4), (30, 30))) + noise(shape)
    twice = decompose_catalog(image, [(30, 30), (30.2, 30)], error=1.0, psf=PSF)
    assert np.all(twice["flags"] & flag.CONFUSED) or twice["flux"].min() < 80
    assert np.any(twice["flags"] & FAILED)
    assert twice["flux"].sum() == pytest.approx(8000, rel=0.03)
    mask = np.broadcast_to(np.arange(60) > 27, shape)
    hidden = decompose_catalog(image, [(26, 30)], mask=mask, error=1.0, psf=PSF)
    assert hidden["flags"][0] & flag.RUNAWAY
    sharp = paint(
        shape, (galsim.DeltaFunction(8000), (30, 30)), seeing=SEEING.dilate(0.4)
    )
    wrong = decompose_catalog(sharp + noise(shape), [(30, 30)], error=1.0, psf=PSF)
    assert wrong["flags"][0] & FAILED


def test_decompose_fits_a_sky_or_says_that_one_is_left():
    image = paint((64, 64), (disc(2000, 3), (30, 33))) + noise((64, 64)) + 2
    model = decompose(image, error=1.0, psf=PSF, sky=True)
    assert model.flux == pytest.approx(2000, abs=3 * model.flux_err)
    assert model.flux_err < 70
    assert model.meta["sky"] == pytest.approx(2, abs=0.06)
    with pytest.warns(ShapeletsWarning, match="sky"):
        decompose(image, error=1.0, n_max=2)


def test_decompose_does_not_extrapolate_into_a_mask():
    image = paint((64, 64), (disc(3000, 3), (30, 33))) + noise((64, 64))
    y, x = np.indices(image.shape)
    model = decompose(image, error=1.0, psf=PSF, mask=np.hypot(x - 44, y - 33) < 13)
    assert model.flux == pytest.approx(3000, rel=0.04)
    with pytest.warns(ShapeletsWarning, match="unexplained"):
        decompose(image, error=1.0, n_max=0, beta=1)


@pytest.mark.parametrize(
    ("options", "message"), [({"sky": 3.0}, "True, False"), ({"threads": 0}, "threads")]
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        decompose_catalog(np.ones((9, 9)), [(4, 4)], **options)


def test_faint_sources_beside_the_giants_of_the_hubble_deep_field(data_dir):
    folder = data_dir / "hdfn_idl_shapelets"
    image = fits.getdata(folder / "example.fits")[80:270, 190:460]
    rows = Table.read(folder / "example.sex", format="ascii.sextractor")
    places = np.c_[rows["X_IMAGE"] - 191, rows["Y_IMAGE"] - 81]
    inside = np.all((places > 0) & (places < (269, 189)), axis=1)
    table = decompose_catalog(image, places[inside])
    good, reference = table["flags"] & FAILED == 0, np.array(rows["FLUX_BEST"][inside])
    assert good.mean() > 0.9
    assert np.all((table["flux"] < 2 * reference + 3 * table["flux_err"])[good])
    assert table["flux"].sum() == pytest.approx(reference.sum(), rel=0.07)

import galsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, ShearEstimator, ShearFlag


@pytest.fixture(scope="module")
def estimator(psf):
    return ShearEstimator(psf, noise="white")


@pytest.fixture(scope="module")
def galaxy(draw):
    return draw(galsim.Exponential(half_light_radius=2.5, flux=3e3).shear(g1=0.2), 97)


@pytest.mark.parametrize(
    "hole",
    [np.s_[48, 48], np.s_[:, 49], np.s_[46, :], np.s_[:, 52:54], np.s_[50:53, 50:53]],
)
def test_small_holes_are_filled_and_flagged(estimator, galaxy, hole):
    clean = estimator.measure(galaxy, error=1)
    damaged = galaxy.copy()
    damaged[hole] = np.nan
    filled = estimator.measure(damaged, error=1)
    assert list(filled["flags"]) == [ShearFlag.FILLED]
    assert_allclose(filled["e1"] / clean["e1"], 1, rtol=0.04)
    assert_allclose(filled["snr"], clean["snr"], rtol=0.005)


def test_what_lies_under_the_mask_does_not_matter(estimator, galaxy):
    mask = np.zeros(galaxy.shape, bool)
    mask[:, 50] = mask[5:20, 5:20] = True
    hot, cold = (
        estimator.measure(galaxy + v * mask, error=1, mask=mask) for v in (1e9, 0)
    )
    assert_allclose(hot["e1"], cold["e1"], rtol=0)


def test_sources_by_large_holes_and_edges_keep_their_rows(estimator, galaxy):
    mask = np.zeros(galaxy.shape, bool)
    mask[40:56, 56:70] = True
    catalog = {"x": [48, 62, 2, 500, np.nan, 25], "y": [48, 48, 80, 5, 5, 25]}
    table = estimator.measure(galaxy, catalog, error=1, mask=mask)
    assert [ShearFlag(int(f)) for f in table["flags"]] == [
        ShearFlag.MASKED,
        ShearFlag.MASKED | ShearFlag.NO_PEAK,
        ShearFlag.EDGE | ShearFlag.NO_PEAK,
        ShearFlag.BAD_POSITION,
        ShearFlag.BAD_POSITION,
        ShearFlag.NO_PEAK,
    ]
    assert not any(
        table[name].any() for name in ("e1", "e2", "r11", "r12", "r21", "r22")
    )


def test_a_masked_bright_star_leaves_no_false_sources(estimator, galaxy, draw):
    star = draw(galsim.DeltaFunction(flux=3e6).shift(-30, -28), 97)
    alone = estimator.measure(galaxy + star, error=1)
    table = estimator.measure(galaxy + star, error=1, mask=star > 300)
    used = table[table["r11"] != 0]
    assert_allclose(used["x"], [48], atol=0.05)
    assert_allclose(used["e1"], alone["e1"].sum(), rtol=0.01)


def test_stars_and_cosmic_rays_get_no_weight(estimator, draw):
    image = draw(galsim.DeltaFunction(flux=1e4).shift(-20, 0), 97)
    image[48, 70] = 2000
    table = estimator.measure(image, error=1)
    assert len(table) >= 2
    assert not table["r11"].any()
    assert (table["flags"] & (ShearFlag.NO_WEIGHT | ShearFlag.EDGE)).all()


def test_a_zero_weight_border_is_an_edge(field):
    estimator = ShearEstimator(field.psf_image(0, 0), noise="white")
    plain = estimator.measure(field.data, error=32)
    error = np.pad(np.full(field.data.shape, 32.0), 30, constant_values=np.inf)
    framed = estimator.measure(np.pad(field.data, 30), error=error)
    plain, framed = (t[t["flags"] == 0] for t in (plain, framed))
    common = np.isin(np.round(plain["y"], 2), np.round(framed["y"] - 30, 2))
    assert common.mean() > 0.97
    assert abs(len(plain) - len(framed)) <= 2


def test_an_all_masked_image_is_refused(estimator, galaxy):
    with pytest.raises(InputError, match="every pixel"):
        estimator.measure(galaxy, error=1, mask=np.ones(galaxy.shape, bool))


@pytest.mark.parametrize("by_error", [False, True])
def test_a_wholly_masked_tile(field, monkeypatch, by_error):
    monkeypatch.setattr("astropy_shapelets.imaging.tiles.TILE_SIDE", 100)
    mask = np.zeros(field.data.shape, bool)
    mask[:, :280] = True
    options = {"error": np.where(mask, 0, field.error)} if by_error else {"mask": mask}
    table = ShearEstimator(field.psf_image(0, 0)).measure(field.data, **options)
    assert table["x"][table["r11"] != 0].min() > 290

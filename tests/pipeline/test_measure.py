import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData, InverseVariance
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    ShearFlag,
    measure_image,
    simulate_field,
)

TERMS = ("e1", "e2", "r11", "r12", "r21", "r22")


def terms(result):
    return np.array([result.catalog[name] for name in TERMS])


def assert_same_shear(found, expected, sigmas=1e-4):
    difference = found.g1 - expected.g1, found.g2 - expected.g2
    assert np.abs(difference).max() < sigmas * expected.g1_err


@pytest.fixture(scope="module")
def clean(field):
    return measure_image(field.data, wcs=field.wcs)


@pytest.fixture(scope="module")
def given(field):
    return measure_image(field.data, psf=field.psf_image())


@pytest.fixture(scope="module")
def bright(field):
    truth = field.truth[field.truth["mag"] < 23]
    return Table({"label": truth["label"], "x": truth["x"], "y": truth["y"]})


def test_stars_give_the_shear_that_the_true_psf_gives(field, given):
    result = measure_image(field.data)
    assert_same_shear(result.shear, given.shear, sigmas=0.3)
    assert result.catalog.meta["n_stars"] >= 10
    assert result.catalog.meta["n_galaxies"] >= 50


def test_the_shear_is_recovered():
    """Twins with every galaxy turned by 90 degrees cancel the shape noise."""
    options = {"spacing": 30, "star_density": 30, "galaxy_magnitudes": (21.5, 23)}
    twins = (
        simulate_field((400, 440), seed=5, shear=(0.08, -0.05), rotate=turn, **options)
        for turn in (False, True)
    )
    shears = [measure_image(twin.data).shear for twin in twins]
    assert_allclose(
        np.mean([(s.g1, s.g2) for s in shears], 0), (0.08, -0.05), atol=0.015
    )


@pytest.mark.parametrize(
    "options", [{}, {"snr_min": 3}, {"beta": 4.5}, {"method": "linear"}]
)
def test_detection_is_deep_enough(field, options):
    result = measure_image(field.data, psf=field.psf_image(), **options)
    assert result.catalog.meta["outside_share"] < 1e-4


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_flux_scale_and_sky_change_nothing(field, clean, scale):
    y, x = np.indices(field.data.shape)
    result = measure_image(scale * (field.data + 5000.0), wcs=field.wcs)
    assert_allclose(terms(result), terms(clean), atol=1e-4 * np.abs(terms(clean)).max())
    tilted = measure_image(scale * (field.data + 0.05 * x - 0.03 * y), wcs=field.wcs)
    assert_same_shear(tilted.shear, clean.shear, sigmas=0.05)


@pytest.mark.parametrize("change", ["mirror", "turn"])
def test_sky_shear_ignores_how_the_image_is_stored(field, clean, change):
    wcs, data = field.wcs.deepcopy(), field.data[:, ::-1]
    wcs.wcs.crpix[0] = data.shape[1] + 1 - wcs.wcs.crpix[0]
    matrix = field.wcs.pixel_scale_matrix * [-1, 1]
    if change == "turn":
        data, matrix, wcs.wcs.crpix = (
            data.T,
            matrix[:, ::-1],
            wcs.wcs.crpix[::-1].copy(),
        )
    header = wcs.to_header()
    header.update({f"PC{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)})
    header.update(CDELT1=1.0, CDELT2=1.0)
    result = measure_image(data, wcs=header)
    assert_allclose(result.catalog["dec"].value, clean.catalog["dec"].value, atol=1e-8)
    assert_same_shear(result.shear, clean.shear, sigmas=0.02)


def test_threads_and_ccddata_change_nothing(field):
    psf = field.psf_image()
    plain = measure_image(field.data, error=field.error, psf=psf, wcs=field.wcs)
    weight = InverseVariance(field.error**-2.0)
    image = CCDData(
        field.data.copy(), unit=u.electron, uncertainty=weight, wcs=field.wcs
    )
    result = measure_image(image, psf=psf, threads=2)
    assert_allclose(terms(result), terms(plain), atol=1e-5 * np.abs(terms(plain)).max())
    assert_array_equal(image.data, field.data)


def test_a_border_of_fill_values_nan_or_no_weight_is_one_and_the_same(field):
    border = np.pad(np.zeros(field.data.shape, bool), 25, constant_values=True)
    padded, psf = np.pad(field.data + 1000.0, 25), field.psf_image()
    zeros = measure_image(padded, psf=psf)
    assert_array_equal(zeros.mask, border)
    nans = measure_image(np.where(border, np.nan, padded), psf=psf)
    assert_array_equal(terms(zeros), terms(nans))
    for fill in (-9999, 1e30):
        assert_array_equal(
            measure_image(np.where(border, fill, padded), psf=psf).mask, border
        )
    unweighted = measure_image(padded, psf=psf, error=InverseVariance(~border / 1025))
    assert_same_shear(unweighted.shear, zeros.shear, sigmas=0.01)
    huge = measure_image(padded, psf=psf, error=np.where(border, 1e30, 32))
    assert_array_equal(huge.mask, border)


def test_a_relative_weight_map_is_rescaled_aloud(field, given):
    with pytest.warns(ShapeletsWarning, match="sky's rms is 3.* times the error"):
        result = measure_image(field.data, psf=field.psf_image(), error=1.0)
    assert_same_shear(result.shear, given.shear, sigmas=0.01)
    assert result.catalog.meta["warnings"] == list(result.warnings)


@pytest.mark.parametrize("in_header", [True, False])
def test_saturated_stars_are_masked_and_left_out(field, in_header):
    level = np.sort(field.data.ravel())[-25] + 1000
    data = np.minimum(field.data + 1000, level)
    header = {"SATURATE": level} if in_header else {}
    result = measure_image(CCDData(data, unit="adu", meta=header))
    y, x = np.nonzero(data == level)
    assert result.mask[y, x].all()
    assert result.mask.sum() >= 37
    for table, used in (
        (result.psf.stars, result.psf.stars["used"]),
        (result.catalog, result.catalog["r11"] != 0),
    ):
        distance = np.hypot(table["x"][used, None] - x, table["y"][used, None] - y)
        assert distance.min() > 5


def test_a_stale_saturation_level_is_not_believed(field, given):
    image = CCDData(field.data + 1000.0, unit="adu", meta={"SATURATE": 1.0})
    with pytest.warns(ShapeletsWarning, match="header is ignored"):
        assert_same_shear(
            measure_image(image, psf=field.psf_image()).shear, given.shear
        )
    with pytest.raises(InputError, match="would mask 100%"):
        measure_image(image, saturation=1)


@pytest.mark.filterwarnings("ignore:.*outside the catalogue")
class TestSuppliedCatalogue:
    def test_order_and_bad_rows(self, field, bright):
        psf = field.psf_image()
        expected = measure_image(field.data, bright, psf=psf)
        shuffled = bright[::-1].copy()
        shuffled.add_row([9998, np.nan, 5])
        shuffled.add_row([9999, 1e9, -40])
        result = measure_image(field.data, shuffled, psf=psf)
        assert_allclose(terms(result)[:, -3::-1], terms(expected), atol=1e-12)
        assert all(result.catalog["flags"][-2:] & ShearFlag.BAD_POSITION)

    @pytest.mark.parametrize("count", [0, 1])
    def test_one_source_or_none(self, field, bright, count):
        with pytest.warns(ShapeletsWarning, match="no shear|outside"):
            result = measure_image(field.data, bright[:count], psf=field.psf_image())
        assert len(result.catalog) == count
        assert np.isnan(result.shear.g1)

    @pytest.mark.parametrize(
        ("names", "shift", "origin"), [("x y", 1, 1), ("X_IMAGE Y_IMAGE", 0, 0)]
    )
    def test_the_wrong_origin_is_caught(self, field, bright, names, shift, origin):
        table = Table([bright["x"] + shift, bright["y"] + shift], names=names.split())
        with pytest.raises(InputError, match=f"--origin {origin}"):
            measure_image(field.data, table, psf=field.psf_image())
        result = measure_image(field.data, table, psf=field.psf_image(), origin=origin)
        assert_allclose(result.catalog["x"], bright["x"])

    def test_half_pixels_and_swapped_axes_are_noticed(self, field, bright):
        x, y = bright["x"], bright["y"]
        for table, message in (
            ({"x": x + 0.5, "y": y + 0.5}, "--origin"),
            ({"x": y, "y": x}, "x against y"),
        ):
            with pytest.warns(ShapeletsWarning, match=f"{message}|outside") as caught:
                measure_image(field.data, table, psf=field.psf_image())
            assert message in str(caught[0].message)


@pytest.mark.parametrize("method", ["calibrated", "linear"])
@pytest.mark.parametrize("stars", [0, 60])
@pytest.mark.parametrize("psf_given", [False, True])
def test_noise_and_stars_give_no_false_shear(field, method, stars, psf_given):
    blank = simulate_field(
        (300, 300), seed=8, galaxy_density=0, star_density=stars, psf_shear=(0.08, 0)
    )
    psf = blank.psf_image() if psf_given else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShapeletsWarning)
        try:
            result = measure_image(blank.data, psf=psf, method=method)
        except InputError as error:
            assert not stars
            assert ("galaxy" if psf_given else "stars") in str(error)
            return
    assert np.isnan(result.shear.g1)
    assert any("no shear can be measured" in message for message in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ksb"}, "calibrated or linear"),
        ({"n_max": 10**6}, "n_max"),
        ({"beta": 1e9}, "beta"),
        ({"gain": -1}, "gain"),
        ({"psf_degree": 99}, "degree"),
        ({"threads": 0}, "threads"),
        ({"background_box": 2}, "background_box"),
    ],
)
def test_bad_options_are_refused_before_the_image_is_looked_at(options, message):
    with pytest.raises(InputError, match=message):
        measure_image(None, **options)

"""ShearEstimator's catalogues, PSFs, cuts, training and messages."""

import pickle

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel, ImagePSF
from photutils.segmentation import SourceCatalog, deblend_sources, detect_sources
from scipy.ndimage import gaussian_filter

from astropy_shapelets import (
    InputError,
    Shapelet2D,
    ShapeletPSF,
    ShapeletsWarning,
    ShearEstimator,
    ShearFlag,
    VaryingShapeletPSF,
    mean_shear,
    simulate_field,
)


@pytest.fixture(scope="module")
def estimator(field):
    return ShearEstimator(field.psf_image(0, 0), noise="white")


@pytest.fixture(scope="module")
def peaks(estimator, field):
    return estimator.measure(field.data, error=32)


def segment(field, sigmas):
    smoothed = gaussian_filter(field.data, 2)
    return smoothed, detect_sources(
        smoothed, sigmas * 32 / (4 * np.pi**0.5), n_pixels=3
    )


def test_the_sum_does_not_depend_on_deblending(estimator, field, peaks, totals):
    smoothed, merged = segment(field, 3)
    split = deblend_sources(smoothed, merged, n_pixels=3)
    assert split.n_labels > merged.n_labels + 5
    for segments in (merged, split):
        catalog = SourceCatalog(field.data, segments)
        table = estimator.measure(field.data, catalog, error=32)
        assert_array_equal(table["label"], catalog.labels)
        assert_allclose(table["x"], catalog.x_centroid)
        assert table["n_peaks"].max() > 1 or segments is split
        assert table.meta["outside_share"] == 0
        for found, expected in zip(totals(table), totals(peaks), strict=True):
            assert_allclose(found / expected, 1, rtol=1e-9)


def test_a_shallow_catalogue_is_reported(estimator, field, peaks):
    catalog = SourceCatalog(field.data, segment(field, 15)[1])
    with pytest.warns(ShapeletsWarning, match="outside the catalogue"):
        table = estimator.measure(field.data, catalog, error=32)
    assert 0.05 < table.meta["outside_share"] < 0.6
    assert table["r11"].sum() < 0.95 * peaks["r11"].sum()


def test_reordering_a_plain_table_reorders_the_rows(estimator, field, peaks):
    order = np.random.default_rng(0).permutation(len(peaks))
    table = estimator.measure(field.data, peaks["label", "x", "y"][order], error=32)
    for name in peaks.colnames:
        assert_array_equal(table[name], peaks[name][order])


def test_no_source_and_one_source(estimator, field, peaks):
    best = peaks[np.argsort(peaks["r11"])[-1:]]
    for rows in (best[:0], best):
        with pytest.warns(ShapeletsWarning, match="outside the catalogue"):
            table = estimator.measure(field.data, rows["x", "y"], error=32)
        assert len(table) == len(rows)
        with pytest.warns(ShapeletsWarning, match="no shear can be measured"):
            assert mean_shear(table).g1_err == np.inf


def test_units_and_nddata(estimator, field, peaks):
    error = np.full(field.data.shape, 32.0)
    ccd = CCDData(field.data, unit="Jy", uncertainty=StdDevUncertainty(error))
    before = field.data.copy()
    for table in (
        estimator.measure(ccd),
        estimator.measure(field.data * u.Jy, error=32e3 * u.mJy),
    ):
        assert isinstance(table, QTable)
        assert_allclose(table["e1"], peaks["e1"], atol=1e-4)
    assert_array_equal(field.data, before)


@pytest.mark.parametrize("stars", [0, 150])
def test_noise_and_stars_give_no_shear(stars):
    field = simulate_field((400, 400), seed=3, galaxy_density=0, star_density=stars)
    # A PSF that is 1% too small and wrongly shaped must not turn stars into galaxies.
    wrong = (
        galsim.Moffat(3.5, fwhm=3.465)
        .shear(g1=0.02, g2=-0.02)
        .drawImage(nx=63, ny=63, scale=1)
    )
    table = ShearEstimator(wrong.array).measure(field.data, error=field.error)
    with pytest.warns(ShapeletsWarning, match="no shear can be measured"):
        assert np.isnan(mean_shear(table).g1)


def test_every_kind_of_psf_gives_the_same_shape(psf_profile, psf, draw, lumpy):
    fine = (
        galsim.Convolve(psf_profile, galsim.Pixel(1))
        .drawImage(nx=160, ny=160, scale=1 / 3, method="no_pixel")
        .array
    )
    off_centre = 7 * draw(galsim.DeltaFunction().shift(2.3, -4.1), 64)[:, :-6]
    grid = NDData(
        np.array([fine] * 4),
        meta={"oversampling": 3, "grid_xypos": [(0, 0), (99, 0), (0, 99), (99, 99)]},
    )
    image = draw(lumpy * 10)
    tables = [
        ShearEstimator(given, beta=2.9, noise="white").measure(image, error=1)
        for given in (
            psf,
            off_centre,
            ImagePSF(fine, oversampling=3),
            GriddedPSFModel(grid),
            ShapeletPSF.from_image(psf),
        )
    ]
    assert tables[0]["e1"][0] > 0.05 * tables[0]["r11"][0]
    for table in tables[1:]:
        assert_allclose(table["x"], tables[0]["x"], atol=1e-3)
        assert_allclose(table["e1"], tables[0]["e1"], atol=3e-4 * table["r11"][0])


def test_a_shapelet_psf(lumpy):
    model = Shapelet2D(2, beta=1.5, c0_0=1, c2_0=0.1, c1_1=0.05)
    y, x = np.mgrid[-20:21, -20:21]
    profile = galsim.InterpolatedImage(
        galsim.ImageD(model(x / 2, y / 2), scale=0.5), flux=1
    )
    image = galsim.Convolve(galsim.Gaussian(sigma=2, flux=1e4), profile).drawImage(
        nx=64, ny=64, scale=1, method="no_pixel"
    )
    table = ShearEstimator(model, noise="white").measure(image.array, error=1)
    assert np.hypot(table["e1"], table["e2"]) < 2e-4 * table["r11"]


def test_a_varying_psf_equals_the_local_one_at_each_source(lumpy, draw):
    def local(x, y):
        s, t = x / 200 - 1, y / 200 - 1
        return galsim.Moffat(3, fwhm=3.5 + 0.3 * s * t).shear(
            g1=0.05 * s - 0.03 * t**2, g2=0.04 * t
        )

    y, x = np.mgrid[40:400:80, 40:400:80].reshape(2, -1)
    stars = [
        draw(galsim.DeltaFunction(), 41, psf=local(*p)) for p in zip(x, y, strict=True)
    ]
    psf = VaryingShapeletPSF.from_stamps(stars, x, y, degree=3)
    stamps = [draw(lumpy, 80, psf=local(*p)) for p in zip(x, y, strict=True)]
    image = np.block([stamps[i : i + 5] for i in range(0, 25, 5)])
    estimator = ShearEstimator(psf, noise="white")
    table = estimator.measure(image, {"x": x, "y": y}, error=1)
    for row in (0, 4, 7, 24):
        alone = ShearEstimator(
            psf.at(x[row], y[row]), beta=estimator.beta, noise="white"
        )
        expected = alone.measure(stamps[row], error=1)[0]
        assert expected["e1"] > 0.05 * expected["r11"]
        for name, tolerance in [
            ("e1", 5e-4),
            ("e2", 5e-4),
            ("r11", 3e-3),
            ("snr", 1e-3),
        ]:
            assert table[name][row] == pytest.approx(
                expected[name], abs=tolerance * expected["r11"]
            )


def test_cuts_remove_sources_smoothly(field, peaks):
    table = ShearEstimator(
        field.psf_image(0, 0), noise="white", snr_min=10, size_min=0.3
    ).measure(field.data, error=32)
    assert table["snr"].min() > 10
    assert (table["flags"][table["size"] < 0.3] != 0).all()
    whole = [t[(t["snr"] > 21) & (t["size"] > 0.61)] for t in (table, peaks)]
    assert len(whole[0]) > 5
    assert_allclose(whole[0]["r11"], whole[1]["r11"], atol=1e-3)
    assert ShearFlag.NO_WEIGHT in list(table["flags"])


def test_training_accumulates_and_lowers_the_variance(field):
    start = np.zeros_like(ShearEstimator(field.psf_image(0, 0)).weights)
    start[..., 0] = 1
    estimator = ShearEstimator(field.psf_image(0, 0), noise="white", weights=start)
    options = {"spacing": 24, "star_density": 0, "galaxy_magnitudes": (22.5, 25)}
    known, fresh = (simulate_field((720, 720), seed=s, **options) for s in (0, 1))

    def errors():
        shear = mean_shear(estimator.measure(fresh.data, error=32))
        return np.hypot(shear.g1_err, shear.g2_err)

    before, rng, counts = errors(), np.random.default_rng(0), []
    for _ in range(4):
        data = known.noiseless + rng.normal(0, 32, (720, 720))
        counts.append(estimator.train(data, error=32).n_trained)
    assert counts[3] > 3.5 * counts[0] > 1500
    assert errors() < 0.98 * before


def test_training_on_a_small_field_hardly_moves_its_own_shear(field, peaks):
    estimator = ShearEstimator(field.psf_image(0, 0), noise="white")
    trained = mean_shear(
        estimator.train(field.data, error=32).measure(field.data, error=32)
    )
    assert estimator.n_trained == np.count_nonzero(peaks["e1"])
    assert trained.g1 != mean_shear(peaks).g1
    assert trained.g1 == pytest.approx(mean_shear(peaks).g1, abs=0.05 * trained.g1_err)
    assert trained.g1_err > 0.98 * mean_shear(peaks).g1_err


def test_pickle(estimator, field, peaks):
    table = pickle.loads(pickle.dumps(estimator)).measure(field.data, error=32)
    assert_array_equal(table["r12"], peaks["r12"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 1.0}, "too broad for beta"),
        ({"beta": 1e6}, "beta must be"),
        ({"beta": -2}, "beta must be"),
        ({"n_max": 1000}, "n_max must be"),
        ({"snr_min": np.nan}, "snr_min must be"),
        ({"noise": "pink"}, "noise must be"),
        ({"noise": 3.0}, "noise must be"),
        ({"weights": np.ones(3)}, "weights must be"),
        ({"gain": 0}, "gain must be"),
    ],
)
def test_bad_settings(psf, options, message):
    with pytest.raises(InputError, match=message):
        ShearEstimator(psf, **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros((21, 21)), "PSF is empty"),
        (np.full((21, 21), np.nan), "NaN"),
        (np.ones((101, 101)), "cannot be deconvolved"),
        (None, "build_psf"),
    ],
)
def test_bad_psfs(given, message):
    with pytest.raises(InputError, match=message):
        ShearEstimator(given)


def test_undersampling_is_reported(draw, lumpy):
    narrow = galsim.Moffat(3, fwhm=1.4)
    estimator = ShearEstimator(
        draw(galsim.DeltaFunction(), 31, psf=narrow), noise="white"
    )
    with pytest.warns(ShapeletsWarning, match="undersampled"):
        estimator.measure(draw(lumpy, psf=narrow), error=1)
    fine = galsim.Convolve(narrow, galsim.Pixel(1))
    fine = fine.drawImage(nx=125, ny=125, scale=0.25, method="no_pixel").array
    estimator = ShearEstimator(ImagePSF(fine, oversampling=4), noise="white")
    assert len(estimator.measure(draw(lumpy, psf=narrow), error=1)) == 1

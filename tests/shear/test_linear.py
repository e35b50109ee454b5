from itertools import product

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import ImagePSF
from photutils.segmentation import SourceCatalog, detect_sources

from astropy_shapelets import (
    InputError,
    LinearShearEstimator,
    ShapeletPSF,
    ShapeletsWarning,
    ShearFlag,
    SimulatedPSF,
    decompose_stamps,
    draw_population,
    mean_shear,
    measure_image,
    render_population,
    shear_matrices,
)
from astropy_shapelets.core.indexing import resized, to_square, to_vector

SHAPE = (320, 400)
SEEING = SimulatedPSF(3.0, (0.05, -0.03))
PSF = SEEING.image()
SHEAR = np.array([0.03, -0.02])
SIGMA = 32.0
COLUMNS = ["e1", "e2", "r11", "r12", "r21", "r22"]


def estimator(psf=PSF, **options):
    return LinearShearEstimator(psf, **{"noise": "white"} | options)


def noisy(image, seed):
    return image + np.random.default_rng(seed).normal(0, SIGMA, image.shape)


def values(table):
    return np.array([table[name] for name in COLUMNS])


@pytest.fixture(scope="module")
def population():
    return draw_population(
        SHAPE, seed=1, spacing=40, star_density=0, galaxy_magnitudes=(20, 22)
    )


@pytest.fixture(scope="module")
def twins(population):
    """Bright galaxies and the same turned by 90 degrees, sheared, with no noise."""
    return [
        render_population(population, SHAPE, psf=SEEING, shear=SHEAR, rotate=turn)[0]
        for turn in (False, True)
    ]


@pytest.fixture(scope="module")
def trained(population):
    """Trained on unsheared galaxies other than those that are measured."""
    others = draw_population(SHAPE, seed=2, spacing=32, galaxy_magnitudes=(20, 25))
    image = render_population(others, SHAPE, psf=SEEING)[0]
    return estimator().train(noisy(image, 0), error=SIGMA)


def recovered(measurer, images, catalog=None, **options):
    tables = [measurer.measure(im, catalog, error=SIGMA, **options) for im in images]
    shear = mean_shear(vstack(tables, metadata_conflicts="silent"))
    return np.array([shear.g1, shear.g2])


def test_shear_is_recovered_after_training_elsewhere(trained, twins):
    assert_allclose(recovered(trained, twins), SHEAR, atol=3e-4)


def test_training_on_the_sheared_data_does_not_bias_them(twins):
    measurer = estimator()
    for image in twins:
        assert measurer.train(image, error=SIGMA) is measurer
    assert_allclose(recovered(measurer, twins), SHEAR, atol=3e-4)


@pytest.mark.parametrize(
    "convert", [lambda psf: 7 * psf, ImagePSF, ShapeletPSF.from_image]
)
def test_each_kind_of_psf_serves(trained, twins, convert):
    measurer = estimator(convert(PSF), beta=trained.beta, weights=trained.weights)
    assert_allclose(recovered(measurer, twins), SHEAR, atol=3e-4)


@pytest.mark.parametrize("n_max", [2, 5, 10])
def test_other_orders_serve(twins, n_max):
    measurer = estimator(n_max=n_max).train(twins[0], error=SIGMA)
    assert measurer.bins["order_variance"].shape[1] == n_max // 2
    assert_allclose(recovered(measurer, twins), SHEAR, atol=3e-4)


def test_faint_galaxies_need_and_get_the_full_response():
    """The result scatters by 3%, and is 50% too high without the noise terms."""
    shape, g = (720, 720), 0.05
    faint = draw_population(
        shape, seed=3, spacing=18, star_density=0, galaxy_magnitudes=(24, 25.3)
    )
    faint["half_light_radius"] = faint["half_light_radius"].clip(max=2)
    measurer, sums = estimator(), np.zeros(2)
    measurer.train(
        noisy(render_population(faint, shape, psf=SEEING)[0], 9), error=SIGMA
    )
    for sign, turn in product((1, -1), (False, True)):
        image = render_population(
            faint, shape, psf=SEEING, shear=(sign * g, 0), rotate=turn
        )[0]
        table = measurer.measure(noisy(image, 10 + turn), error=SIGMA)
        sums += sign * table["e1"].sum(), table["r11"].sum()
    assert sums[0] / sums[1] == pytest.approx(g, rel=0.12)


def test_predicted_variance_matches_monte_carlo():
    """The prediction comes from one set of galaxies, the scatter from another."""
    shape, side = (1008, 1008), 96
    images = []
    for seed in (4, 5):
        sources = draw_population(
            shape, seed=seed, spacing=24, star_density=0, galaxy_magnitudes=(22.5, 24.5)
        )
        images.append(noisy(render_population(sources, shape, psf=SEEING)[0], seed))
    measurer = estimator().train(images[0], error=SIGMA)
    table = measurer.measure(images[1], error=SIGMA)
    pulls = []
    for group in table.group_by(table["x"] // side * 100 + table["y"] // side).groups:
        if (count := np.count_nonzero(group["e1"])) > 10:
            response = count * np.mean(table["r11"][table["e1"] != 0])
            error = np.sqrt(measurer.predicted_variance / count)
            pulls += [group[e].sum() / response / error for e in ("e1", "e2")]
    assert len(pulls) > 150
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_bins_hold_the_papers_response_and_optimal_weights():
    """Train on one galaxy in many directions, and decompose it with no PSF."""
    beta, shape = 3.0, (960, 960)
    sources = draw_population(shape, seed=6, spacing=32, star_density=0)
    sources["kind"], sources["half_light_radius"] = "exponential", 2.2
    sources["e1"] = sources["e2"] = 0.0
    sources["flux"] = 1e5
    image = render_population(sources, shape, psf=SEEING)[0]
    measurer = estimator(beta=beta).train(image, error=SIGMA)
    row = measurer.bins[measurer.bins["count"].argmax()]

    bare = galsim.Exponential(half_light_radius=2.2).drawImage(
        nx=241, ny=241, scale=0.2, method="no_pixel"
    )
    mean = to_vector(decompose_stamps([bare.array], n_max=8, beta=beta / 0.2)[0])
    expected = [to_square(resized(s @ mean, 6)) for s in shear_matrices(8)]
    response = np.array(row["response"])
    assert_allclose(
        response / np.linalg.norm(response),
        expected / np.linalg.norm(expected),
        atol=0.02,
    )
    assert_allclose(np.sum(row["weights"] * response, axis=(1, 2)), 1 / row["variance"])
    assert np.all(measurer.bins["variance"] < measurer.bins["order_variance"].min(1))


def test_training_accumulates_in_any_order(twins):
    once = estimator().train(twins[0], error=SIGMA)
    count, weights = once.n_trained, once.weights
    forward = once.train(twins[1], error=SIGMA)
    backward = estimator().train(twins[1], error=SIGMA).train(twins[0], error=SIGMA)
    assert forward.n_trained == 2 * count > 0
    assert not np.allclose(forward.weights, weights)
    assert_allclose(forward.weights, backward.weights)


def test_measuring_untrained_is_an_error(twins):
    with pytest.raises(InputError, match="call train"):
        estimator().measure(twins[0], error=SIGMA)
    blank = estimator().train(noisy(np.zeros((64, 64)), 1), error=SIGMA)
    with pytest.raises(InputError, match="any galaxy"):
        blank.measure(twins[0], error=SIGMA)
    with pytest.raises(InputError, match="shape"):
        estimator(weights=[1, 2, 3])


def test_the_sky_around_the_objects_is_subtracted(trained, twins):
    image = noisy(twins[0], 1)
    sky = 500 + 0.2 * np.arange(SHAPE[1])
    plain, raised = (
        values(trained.measure(i, error=SIGMA)) for i in (image, image + sky)
    )
    assert_allclose(raised, plain, atol=0.01 * np.abs(plain).max())


def test_a_photutils_catalogue_gives_one_row_for_each_source(trained, twins):
    image = noisy(twins[0], 2)
    catalog = SourceCatalog(image, detect_sources(image, 3 * SIGMA, 5))
    table = trained.measure(image, catalog, error=SIGMA)
    assert_array_equal(table["label"], catalog.labels)
    assert table.meta["method"] == "linear"
    peaks = trained.measure(image, error=SIGMA)
    galaxies = peaks[peaks["snr"] > 10]
    assert_allclose(values(table).sum(1), values(galaxies).sum(1))


def test_bad_sources_keep_their_rows(trained, twins, population):
    catalog = vstack([population["x", "y"], Table({"x": [np.nan, -50], "y": [5.0, 5]})])
    mask = np.zeros(SHAPE, bool)
    x, y = (round(population[axis][0]) for axis in "xy")
    mask[y - 6 : y + 6, x - 6 : x + 6] = True
    table = trained.measure(noisy(twins[0], 3), catalog, error=SIGMA, mask=mask)
    assert table["flags"][0] & ShearFlag.MASKED
    assert np.all(table["flags"][-2:] & ShearFlag.BAD_POSITION)
    assert not values(table)[:, [0, -2, -1]].any()
    assert np.count_nonzero(table["flags"]) == 3


def test_a_mirrored_wcs_gives_sky_axes(trained, twins):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [5e-5, 5e-5]
    assert_allclose(recovered(trained, twins, wcs=wcs), SHEAR * [1, -1], atol=3e-4)


def test_flux_scale_and_quarter_turns_change_only_signs(trained, twins, population):
    image = noisy(twins[0], 4)
    first = trained.measure(image, population, error=SIGMA)
    turned = estimator(np.rot90(PSF), beta=trained.beta, weights=trained.weights)
    places = Table({"x": population["y"], "y": SHAPE[1] - 1 - population["x"]})
    second = turned.measure(1e-20 * np.rot90(image), places, error=1e-20 * SIGMA)
    signs = np.array([-1, -1, 1, 1, 1, 1])[:, None]
    assert values(first).any(1).all()
    assert_allclose(values(second), signs * values(first), rtol=1e-3, atol=0.02)


def test_undersampling_warns():
    seeing = SimulatedPSF(1.2)
    sources = draw_population(
        (128, 128), seed=7, spacing=32, galaxy_magnitudes=(21, 22)
    )
    image = noisy(render_population(sources, (128, 128), psf=seeing)[0], 5)
    measurer = estimator(seeing.image()).train(image, error=SIGMA)
    with pytest.warns(ShapeletsWarning, match="undersampled"):
        measurer.measure(image, error=SIGMA)


def test_the_state_restores_the_training(trained, twins):
    copy = LinearShearEstimator._from_state(trained._get_state())
    assert copy.predicted_variance == trained.predicted_variance
    assert_array_equal(
        values(copy.measure(twins[0], error=SIGMA)),
        values(trained.measure(twins[0], error=SIGMA)),
    )


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_no_shear_on_a_real_field_with_elliptical_stars(data_dir):
    data = fits.getdata(data_dir / "ntt_emmi_field" / "galaxies.fits")
    shear = measure_image(data, method="linear").shear
    assert shear.n_sources > 200
    assert abs(shear.g1) < 3 * shear.g1_err < 0.12
    assert abs(shear.g2) < 3 * shear.g2_err < 0.12

import galsim
import numpy as np
import pytest
from astropy.modeling.models import Const2D
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from astropy_shapelets import (
    ConvolutionFitter,
    EllipticalShapelet2D,
    InputError,
    Shapelet2D,
    ShapeletsWarning,
    VaryingShapeletPSF,
    decompose,
)
from astropy_shapelets.core.convolution import psf_matrix
from astropy_shapelets.core.indexing import to_vector

both_schemes = pytest.mark.parametrize("method", ["chi2", "inverse"])


def fit(scene, model=None, image=None, weights=None, **options):
    fitter = ConvolutionFitter(scene.psf, **options)
    model = Shapelet2D(4, **scene.place) if model is None else model
    image = scene.image if image is None else image
    return fitter(model, scene.x, scene.y, image, weights), fitter.fit_info


@both_schemes
@pytest.mark.parametrize("scale", [1, 1e-17, 1e20])
def test_an_fft_convolution_is_undone(scene, method, scale):
    model, info = fit(scene, image=scale * scene.image, method=method)
    assert_allclose(model.coefficients / scale, scene.square, atol=5e-6)
    assert np.abs(info.residuals).max() < 1e-6 * scale


@both_schemes
def test_a_moffat_psf_is_undone(method):
    psf = galsim.Moffat(3, fwhm=3.5).shear(g1=0.05, g2=0.02)
    image = galsim.Convolve(galsim.Gaussian(sigma=3), psf).drawImage(
        nx=63, ny=63, scale=1
    )
    y, x = np.mgrid[-31:32, -31:32]
    fitter = ConvolutionFitter(
        psf.drawImage(nx=63, ny=63, scale=1).array, method=method
    )
    model = fitter(Shapelet2D(6, beta=3), x, y, image.array)
    expected = np.zeros((7, 7))
    expected[0, 0] = 1
    assert_allclose(model.coefficients * 6 * np.sqrt(np.pi), expected, atol=5e-4)


def test_the_inverse_is_the_papers(scene, draw):
    psf = Shapelet2D(2, beta=1.5, c0_0=1, c1_1=0.1)
    noise = np.random.default_rng(0).normal(size=scene.x.shape)
    fitter = ConvolutionFitter(psf, method="inverse", inversion_order=3)
    dx, dy = scene.x - 25, scene.y - 23
    model = fitter(Shapelet2D(3, beta=2.6), dx, dy, noise, 1.0)
    sigma = (4 * np.pi * np.sum((psf(dx, dy) / psf.flux) ** 2)) ** -0.5
    gamma = np.hypot(2.6, sigma)
    units = to_vector(np.eye(16).reshape(16, 4, 4)).T.reshape(-1, 4, 4)
    observed = [np.sum(noise * draw(one, dx, dy, gamma)) for one in units]
    matrix = psf_matrix(psf.parameters[3:] / psf.flux, 3, (gamma, 2.6, 1.5))
    assert_allclose(model.parameters[3:], np.linalg.solve(matrix, observed), atol=1e-6)
    assert_allclose(
        fitter.fit_info.param_cov, np.linalg.inv(matrix.T @ matrix), atol=1e-6
    )


def test_inverting_above_the_model_removes_the_truncation_bias(scene):
    def error(**options):
        low = Shapelet2D(2, **scene.place)
        model, _ = fit(scene, low, method="inverse", **options)
        return np.abs(model.parameters[3:] - to_vector(scene.square)[:6]).max()

    assert error(inversion_order=2) > 0.05
    assert error() < 1e-5


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "inverse", "inversion_order": 4}, {"regularization": 0.2}],
    ids=["chi2", "inverse", "regularised"],
)
def test_covariance_matches_monte_carlo(options):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[-10:11, -10:11]
    error = np.where(x == 1, np.inf, 1 + 2.0 * (y > x))
    fitter = ConvolutionFitter(Shapelet2D(2, beta=1.5, c0_0=1, c2_0=0.1), **options)
    model, values, chi2 = Shapelet2D(2, beta=2), [], []
    for _ in range(400):
        fitter(model, x, y, rng.normal(size=x.shape) * error, 1 / error, inplace=True)
        values.append(model.parameters[3:].copy())
        chi2.append(fitter.fit_info.reduced_chi2)
    whitener = np.linalg.inv(np.linalg.cholesky(fitter.fit_info.coefficient_cov))
    measured = np.cov(whitener @ np.transpose(values))
    assert np.abs(measured - np.eye(6)).max() < 4 * np.sqrt(2 / 400)
    # The inverse does not minimise chi-squared, and leaves it a little high.
    assert 0.985 < np.mean(chi2) < (1.04 if "method" in options else 1.015)


def test_without_weights_the_noise_comes_from_the_residuals(scene):
    image = scene.image + np.random.default_rng(0).normal(0, 0.03, scene.x.shape)
    model, info = fit(scene, image=image)
    assert_allclose(
        info.param_cov, fit(scene, None, image, 1 / 0.03)[1].param_cov, 0.1, 1e-12
    )
    assert model.cov_matrix["c2_0", "c0_0"] == info["param_cov"][3, 0]
    assert model.c0_0.std == pytest.approx(info.param_cov[0, 0] ** 0.5)
    assert model.cov_matrix["x_0", "x_0"] == 0


@both_schemes
def test_scattered_and_masked_pixels(scene, method):
    rng = np.random.default_rng(0)
    keep = rng.permutation(scene.x.size)[:900]
    x, y, z = (array.ravel()[keep] for array in (scene.x, scene.y, scene.image))
    z = np.ma.array(z, mask=np.arange(900) < 50)
    z.data[:50], z.data[50:60] = 1e9, np.nan
    fitter = ConvolutionFitter(scene.psf, method=method)
    model = fitter(Shapelet2D(4, **scene.place), x, y, z)
    assert_allclose(model.coefficients, scene.square, atol=1e-5)
    assert fitter.fit_info.dof == 840 - 15


def test_points_off_any_grid():
    x, y = np.random.default_rng(0).uniform(-12, 12, (2, 400))
    image = np.exp(-(x**2 + y**2) / 26) / (26 * np.pi)
    model = ConvolutionFitter(Shapelet2D(0, beta=2, c0_0=1))(
        Shapelet2D(2, beta=3), x, y, image
    )
    assert_allclose(
        model.parameters[3:], np.eye(6)[0] / (6 * np.sqrt(np.pi)), atol=1e-12
    )


def test_an_elliptical_basis_with_a_psf(scene):
    shape = scene.place | {"g1": -0.1, "g2": 0.2, "beta": 2.6}
    truth = EllipticalShapelet2D.from_coefficients(scene.square, **shape)
    image = fftconvolve(truth(scene.x, scene.y), scene.psf / scene.psf.sum(), "same")
    model, _ = fit(scene, EllipticalShapelet2D(4, **shape), image)
    assert_allclose(model.coefficients, scene.square, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 1e-17])
def test_constraints_match_a_general_optimiser(scene, draw, scale):
    start = Shapelet2D(2, **scene.place, c1_0=0.7 * scale, fixed={"c1_0": True})
    start.c0_0.bounds = None, 18 * scale
    start.c0_2.tied = lambda m: m.c2_0 * m.c0_0 / (10 * scale)
    model, info = fit(scene, start, scale * scene.image)

    def square(c0_0, c0_1, c2_0, c1_1):
        return np.array([[c0_0, c0_1, c2_0 * c0_0 / 10], [0.7, c1_1, 0], [c2_0, 0, 0]])

    def residuals(free):
        sharp = draw(square(*free), scene.x - 24.3, scene.y - 22.6, 3)
        return (fftconvolve(sharp, scene.psf, "same") - scene.image).ravel()

    bounds = -np.inf, [18, np.inf, np.inf, np.inf]
    best = least_squares(residuals, [10, 1, 1, 1], bounds=bounds, ftol=1e-13).x
    assert_allclose(model.coefficients / scale, square(*best), atol=1e-4)
    assert model.c0_0.value == 18 * scale
    assert info.param_names == ["c0_0", "c0_1", "c2_0", "c1_1"]
    assert start.c0_0.value == 0


@both_schemes
def test_fixed_coefficients_alone_give_a_chi_squared(scene, method):
    start = Shapelet2D.from_coefficients(scene.square, **scene.place)
    start.fixed.update(dict.fromkeys(start.param_names, True))
    _, info = fit(scene, start, scene.image + 1, 0.5, method=method)
    assert info.reduced_chi2 == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("scale", [1, 1e-17])
def test_centre_and_scale_are_fitted_on_request(scene, draw, scale):
    square = np.zeros((4, 4))
    square[0, 0], square[2, 1] = 20, 2
    sharp = draw(square, scene.x - 24.3, scene.y - 22.6, 3)
    image = scale * fftconvolve(sharp, scene.psf, "same")
    start = Shapelet2D(3, x_0=23, y_0=23.5, beta=2.2)
    for name in ("c1_0", "c0_1", "c2_0", "c0_2"):
        start.fixed[name] = True
    assert fit(scene, start, image)[0].beta == 2.2
    model, info = fit(scene, start, image, fit_center=True, fit_beta=True)
    assert_allclose(model.parameters[:3], [24.3, 22.6, 3], atol=1e-5)
    assert info.param_names[:4] == ["x_0", "y_0", "beta", "c0_0"]

    start.beta.bounds, start.x_0.fixed = (1, 2.5), True
    start.y_0.tied = lambda m: m.beta + 20
    model, _ = fit(scene, start, image, fit_center=True, fit_beta=True)
    assert_allclose(model.parameters[:3], [23, 22.5, 2.5], atol=1e-5)


def test_errors_of_the_centre_are_those_of_a_gaussian():
    y, x = np.mgrid[-20:21, -20:21]
    image = 100 * np.exp(-(x**2 + y**2) / 26) / (26 * np.pi)
    fitter = ConvolutionFitter(
        Shapelet2D(0, beta=2, c0_0=1), fit_center=True, fit_beta=True
    )
    model = fitter(Shapelet2D(0, x_0=0.5, beta=2.5), x, y, image, weights=10.0)
    assert model.x_0.std == pytest.approx(np.sqrt(8 * np.pi) * 13 * 0.1 / 100, rel=1e-4)


def test_running_out_of_steps_is_reported(scene):
    with pytest.warns(ShapeletsWarning, match="did not converge"):
        _, info = fit(scene, Shapelet2D(0, x_0=20, y_0=20), fit_center=True, maxiter=2)
    assert info.get("status") == 0


def test_regularisation_shrinks_each_order_as_documented(scene):
    fitter = ConvolutionFitter(None, regularization=0.5)
    model = fitter(Shapelet2D(4, **scene.place), scene.x, scene.y, scene.sharp)
    expected = scene.square / (1 + 0.5 * sum(np.indices((5, 5))))
    assert_allclose(model.coefficients, expected, atol=1e-8)


@both_schemes
def test_an_ill_conditioned_psf_matrix_says_what_to_change(scene, method):
    def attempt(n_max, beta, **options):
        fitter = ConvolutionFitter(
            Shapelet2D(0, beta=4, c0_0=1), method=method, **options
        )
        model = Shapelet2D(n_max, **scene.place | {"beta": beta})
        return fitter(model, scene.x, scene.y, scene.image)

    with pytest.warns(
        ShapeletsWarning, match="PSF matrix.*lower n_max, raise beta to 6"
    ):
        attempt(8, 1.0)
    with pytest.raises(InputError, match="too broad"):
        attempt(14, 0.4)
    assert np.isfinite(attempt(14, 0.4, regularization=1e-3).flux)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "fast"}, "method must be"),
        ({"method": "inverse", "fit_beta": True}, "method='chi2'"),
        ({"method": "inverse", "inversion_order": 2}, "below n_max"),
        ({"inversion_order": 8}, "no effect"),
        ({"regularization": -1}, "0 or more"),
        ({"model": Shapelet2D(1) + Const2D()}, "CompoundModel"),
        ({"model": Shapelet2D(1, n_models=2)}, "single model"),
        ({"model": Shapelet2D(41)}, "limit of 40"),
        ({"model": Shapelet2D(1, x_0=900)}, "no good pixels near"),
        ({"model": Shapelet2D(1, eqcons=[abs])}, "eqcons"),
        (
            {"model": Shapelet2D(1, tied={"x_0": lambda m: m.c0_0 + 20}, y_0=20)},
            "tie the",
        ),
        ({"weights": 0}, "0 good pixels"),
        ({"weights": np.ones(3)}, "weights has shape"),
        ({"image": np.ones((3, 3))}, "x has shape"),
    ],
)
def test_bad_input(scene, change, message):
    with pytest.raises(InputError, match=message):
        fit(scene, **change)


def test_free_coefficients_loosen_the_centre_but_not_the_centroid(scene):
    image = scene.image + np.random.default_rng(0).normal(0, 0.01, scene.x.shape)
    pinned = fit(scene, Shapelet2D(0, **scene.place), image, 100, fit_center=True)[0]
    loose = fit(scene, Shapelet2D(5, **scene.place), image, 100, fit_center=True)[0]
    assert loose.x_0.std > 5 * pinned.x_0.std
    truth = Shapelet2D.from_coefficients(scene.square, **scene.place)
    assert_allclose(loose.centroid, truth.centroid, atol=0.03)


def test_a_varying_psf_is_taken_at_the_source(scene):
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 1, 1], terms[2, 2, 0] = 1, 0.2, 0.1
    psf = VaryingShapeletPSF([terms], [2.0], (10, 200, 10, 100))
    dy, dx = np.mgrid[-15:16, -15:16]
    local = psf.evaluate(24.3 + dx, 22.6 + dy, 1, 24.3, 22.6)
    image = fftconvolve(scene.sharp, local, "same")
    model = ConvolutionFitter(psf)(
        Shapelet2D(4, **scene.place), scene.x, scene.y, image
    )
    assert_allclose(model.coefficients, scene.square, atol=1e-6)
    model = decompose(
        image, n_max=4, beta=model.beta, center=(model.x_0, model.y_0), psf=psf
    )
    assert_allclose(model.coefficients, scene.square, atol=1e-6)

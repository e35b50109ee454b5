"""The models in astropy's own fitters."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import fitting, models
from numpy.testing import assert_allclose

from astropy_shapelets import (
    EllipticalShapelet2D,
    Shapelet1D,
    Shapelet2D,
    ShapeletsWarning,
)

Y, X = np.mgrid[-12:13, -14:15].astype(float)
PLACED = {"x_0": True, "y_0": True, "beta": True}
FITTERS = [
    fitting.TRFLSQFitter,
    fitting.LMLSQFitter,
    fitting.DogBoxLSQFitter,
    fitting.LevMarLSQFitter,
]


@pytest.mark.parametrize("fitter", FITTERS)
def test_coefficients_from_a_blank_start(random_model, fitter):
    truth = random_model()
    start = Shapelet2D(4, beta=2.5, fixed=PLACED)
    fitted = fitter()(start, X, Y, truth(X, Y), weights=1 + X**2)
    assert_allclose(fitted.parameters, truth.parameters, atol=1e-6)
    assert not start.coefficients.any()


@pytest.mark.parametrize("fitter", FITTERS)
def test_everything_free_with_a_weight_map(fitter):
    truth = EllipticalShapelet2D(
        0, x_0=0.6, y_0=-0.4, beta=2.2, g1=0.2, g2=-0.1, c0_0=5
    )
    start = EllipticalShapelet2D(0, beta=2, c0_0=4)
    fitted = fitter()(start, X, Y, truth(X, Y), weights=1 + 0.01 * X**2)
    assert_allclose(fitted.parameters, truth.parameters, atol=1e-6)


def test_all_free_is_degenerate_but_describes_the_data():
    truth = Shapelet2D(2, x_0=0.5, beta=2.5, c0_0=10, c2_0=1, c1_1=0.5)
    fitted = fitting.TRFLSQFitter()(Shapelet2D(2, beta=2.3, c0_0=8), X, Y, truth(X, Y))
    assert_allclose(fitted(X, Y), truth(X, Y), atol=1e-3)
    gaussian = Shapelet2D(2, beta=2.5, c0_0=10)
    jacobian = np.reshape(gaussian.fit_deriv(X, Y, *gaussian.parameters), (9, -1))
    assert np.linalg.matrix_rank(jacobian, tol=1e-8) == 6


def test_tied_fixed_and_bounds():
    truth = Shapelet2D(2, beta=2.5, c0_0=10, c2_0=1, c0_2=1, c1_1=2)
    start = Shapelet2D(2, beta=2.5, c0_0=1, c1_0=0.3, fixed=PLACED | {"c1_0": True})
    start.c0_2.tied = lambda model: model.c2_0.value
    start.c1_1.bounds = (-1, 1)
    fitted = fitting.TRFLSQFitter()(start, X, Y, truth(X, Y), estimate_jacobian=True)
    assert_allclose(fitted.parameters[3:], [10, 0.3, 0, 1, 1, 1], atol=1e-4)


def test_compound_with_a_sky(random_model):
    truth = random_model(2)
    start = Shapelet2D(2, beta=2.5, fixed=PLACED) + models.Const2D(0)
    fitted = fitting.TRFLSQFitter()(start, X, Y, truth(X, Y) + 3)
    assert_allclose(fitted.parameters, [*truth.parameters, 3], atol=1e-6)


def test_uncertainties_of_an_orthonormal_basis(random_model):
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    start = Shapelet2D(2, beta=2.5, fixed=PLACED)
    fitted = fitter(start, X, Y, random_model(2)(X, Y), weights=np.full(X.shape, 5.0))
    assert_allclose(fitted.cov_matrix.cov_matrix, np.eye(6) / 25, atol=1e-8)


def test_quantities(random_model):
    truth = random_model(2)
    data = X * u.arcsec, Y * u.arcsec, truth(X, Y) * u.Jy
    for beta in (2.5, 2.5 * u.arcsec):
        fitted = fitting.TRFLSQFitter()(Shapelet2D(2, beta=beta, fixed=PLACED), *data)
        assert_allclose(
            fitted.coefficients.to_value("Jy arcsec"), truth.coefficients, atol=1e-6
        )
        assert u.allclose(fitted(*data[:2]), data[2], atol=1e-6 * u.Jy)


def test_bounds_follow_their_parameter_into_the_datas_unit():
    data = X * u.arcsec, Y * u.arcsec, Shapelet2D(0, beta=3.5, c0_0=5)(X, Y) * u.Jy
    start = Shapelet2D(0, x_0=0 * u.arcsec, beta=2000 * u.mas, c0_0=4 * u.Jy * u.arcsec)
    start.beta.bounds = (1000, 3000)
    fitted = fitting.TRFLSQFitter()(start, *data)
    assert u.allclose(fitted.beta.quantity, 3 * u.arcsec)
    assert_allclose(fitted.beta.bounds, (1, 3))
    assert start.beta.bounds == (1000, 3000)
    with pytest.warns(ShapeletsWarning, match="leaves its bounds in mas"):
        (start + models.Const2D(0 * u.Jy)).without_units_for_data(
            **dict(zip("xyz", data, strict=True))
        )


def test_linear_fitter_refuses_instead_of_misfitting():
    with pytest.raises(fitting.ModelLinearityError):
        fitting.LinearLSQFitter()(Shapelet2D(1, fixed=PLACED), X, Y, X)


@pytest.mark.parametrize(("start", "unit"), [(1e-17, 1), (0, u.Jy), (1, u.Jy)])
def test_faint_data_do_not_come_back_silently(start, unit):
    data = Shapelet2D(0, x_0=1, beta=2, c0_0=3e-17)(X, Y) * unit
    model = Shapelet2D(0, beta=2, c0_0=start, fixed=PLACED)
    with pytest.warns(ShapeletsWarning, match="scaled unit"):
        fitting.TRFLSQFitter()(model, X, Y, data)


def test_parallel_fit_dask():
    x = np.linspace(-10, 10, 41)
    coefficients = np.random.default_rng(0).normal(size=(4, 3))
    cube = np.array([Shapelet1D.from_coefficients(c, beta=2)(x) for c in coefficients])
    fitted = fitting.parallel_fit_dask(
        model=Shapelet1D(2, beta=2, fixed={"x_0": True, "beta": True}),
        fitter=fitting.TRFLSQFitter(),
        data=cube,
        fitting_axes=1,
        world=(x,),
        scheduler="synchronous",
    )
    assert_allclose(fitted.coefficients, coefficients, atol=1e-6)

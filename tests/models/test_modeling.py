"""The models keep the contracts of astropy.modeling."""

import copy
import operator
import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import Model2DKernel, discretize_model
from astropy.modeling import Fittable1DModel, Fittable2DModel, models
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import EllipticalShapelet2D, InputError, Shapelet1D, Shapelet2D

Y, X = np.mgrid[-12:13, -14:15].astype(float)


@pytest.fixture(params=["1d", "round", "elliptical"])
def case(request, random_model):
    """Return a model of each class, and inputs for it."""
    if request.param == "1d":
        return Shapelet1D.from_coefficients([5, 1, -2, 0.5], x_0=0.4, beta=2.5), (X[0],)
    if request.param == "round":
        return random_model(3, x_0=0.4, y_0=-1), (X, Y)
    return random_model(3, cls=EllipticalShapelet2D, x_0=0.4, g1=0.2, g2=-0.1), (X, Y)


def test_base_classes():
    assert isinstance(Shapelet1D(1), Fittable1DModel)
    assert isinstance(Shapelet2D(1), Fittable2DModel)
    assert isinstance(EllipticalShapelet2D(1), Fittable2DModel)


def test_order_zero_is_a_gaussian():
    peak = 1 / (np.sqrt(np.pi) * 2)
    expected = models.Gaussian2D(peak, 1, -2, 2, 2)(X, Y)
    assert_allclose(Shapelet2D(0, x_0=1, y_0=-2, beta=2, c0_0=1)(X, Y), expected)


def test_n1_runs_along_x():
    model = Shapelet2D.from_coefficients([[0, 0], [1, 0]])
    assert model.c1_0 == 1
    assert model(1, 0) == -model(-1, 0) > 0 == model(0, 1)


def test_orders_leave_no_trace_on_each_other():
    Shapelet2D(10)
    model = Shapelet2D(1)
    assert model.param_names == ("x_0", "y_0", "beta", "c0_0", "c1_0", "c0_1")
    assert not hasattr(model, "c10_0")
    assert type(model) is Shapelet2D


@pytest.mark.parametrize(("cls", "name"), [(Shapelet2D, "c2_1"), (Shapelet1D, "c3")])
def test_a_coefficient_beyond_n_max_is_an_error(cls, name):
    with pytest.raises(TypeError, match=f"n_max=2 has no coefficient {name}"):
        cls(2, **{name: 1})
    with pytest.raises(AttributeError, match=f"n_max=2 has no coefficient {name}"):
        setattr(cls(2), name, 1)
    with pytest.raises(InputError):
        setattr(cls(2), name, 1)
    with pytest.raises(AttributeError):
        cls(2, fixed={name: True})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shapelet2D(10**6), "limit of 150"),
        (lambda: Shapelet1D(-1), "whole number"),
        (lambda: Shapelet2D(2, beta=0), "beta"),
        (lambda: Shapelet1D(2, beta=-1 * u.nm), "beta"),
        (lambda: Shapelet2D.from_coefficients(np.ones((3, 3))), "n1 . n2 > 2"),
        (lambda: Shapelet2D.from_coefficients(np.zeros((3, 2))), "square"),
        (lambda: Shapelet2D.from_coefficients(np.zeros((2, 2, 2))), "n_models"),
        (lambda: Shapelet2D.from_coefficients([[1j]]), "real"),
        (lambda: Shapelet1D.from_coefficients([]), "1-D"),
        (lambda: setattr(Shapelet1D(2), "coefficients", [1, 2]), "n_max=2"),
    ],
)
def test_bad_construction(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_repr_and_str_show_n_max(case):
    assert repr(case[0]).startswith(f"<{type(case[0]).__name__}(n_max=3, x_0=0.4")
    assert "n_max: 3" in str(case[0])


def test_arrays_change_the_model_only_when_assigned(case):
    model, inputs = case
    before = model(*inputs)
    model.parameters[-1] = 99
    model.coefficients[0] = 99
    assert_array_equal(model(*inputs), before)
    model.coefficients = 2 * model.coefficients
    assert_allclose(model(*inputs), 2 * before)


@pytest.mark.parametrize(
    "clone",
    [lambda m: m.copy(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))],
)
def test_copies_are_equal_and_independent(case, clone):
    model, inputs = case
    model.bounding_box = (-3, 3) if model.n_inputs == 1 else ((-3, 3), (-4, 4))
    model.beta.bounds, model.x_0.fixed = (1, 5), True
    twin, before = clone(model), model(*inputs)
    assert_array_equal(twin(*inputs), before)
    assert (twin.n_max, twin.beta.bounds, twin.x_0.fixed) == (3, (1, 5), True)
    assert twin.bounding_box == model.bounding_box
    twin.parameters = twin.parameters / 2
    assert_array_equal(model(*inputs), before)
    assert getattr(twin, twin.param_names[-1]).model is twin


def test_a_tie_pickles_unless_it_is_a_lambda():
    model = Shapelet2D(2, c2_0=3, tied={"c0_2": operator.attrgetter("c2_0")})
    assert pickle.loads(pickle.dumps(model)).c0_2.tied(model) == 3
    model.c0_2.tied = lambda m: m.c2_0
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(model)


def test_fit_deriv_against_finite_differences(case):
    model, inputs = case
    for sign in (1, -1):
        model.beta = sign * 2.5
        start = model.parameters.copy()
        steps = 1e-6 * np.eye(len(start))
        for step, analytic in zip(steps, model.fit_deriv(*inputs, *start), strict=True):
            ahead, behind = (
                model.evaluate(*inputs, *p) for p in (start + step, start - step)
            )
            assert_allclose(analytic, (ahead - behind) / 2e-6, atol=1e-8)


def test_evaluate_uses_its_arguments_alone(case):
    model, inputs = case
    blank = type(model)(model.n_max)
    assert_allclose(blank.evaluate(*inputs, *model.parameters), model(*inputs))


def test_a_fitter_may_change_the_sign_of_beta(case):
    model, inputs = case
    before = model(*inputs), model.flux
    model.beta = -2.5
    assert_allclose(model(*inputs), before[0])
    assert model.flux == before[1]


def test_scalars_and_distant_points(case):
    model, inputs = case
    assert isinstance(model(*(1 for _ in inputs)), float)
    values = model(*([1e8, np.nan] for _ in inputs))
    assert_array_equal(values, [0, np.nan])
    assert Shapelet1D(2, c2=1)(np.inf) == Shapelet2D(2, c2_0=1)(-np.inf, 0) == 0


def test_compounds(random_model):
    a, b = random_model(2), random_model(5, 1)
    assert_allclose((a + b * models.Const2D(2))(X, Y), a(X, Y) + 2 * b(X, Y))
    assert_allclose((models.Shift(1) & models.Scale(2) | a)(X, Y), a(X + 1, 2 * Y))
    total = pickle.loads(pickle.dumps(a + b))
    total.c5_0_1 = 3
    assert total[1].c5_0 == 3
    with pytest.raises(InputError, match="no coefficient c5_0"):
        total[0].c5_0 = 3


def test_model_sets(case):
    model, inputs = case
    cls, centers = type(model), [0.4, 2.0]
    shared = {n: getattr(model, n).value for n in cls.param_names if n != "x_0"}
    stack = np.array([model.coefficients, -2 * model.coefficients])
    both = cls.from_coefficients(stack, x_0=centers, n_models=2, **shared)
    members = [
        cls.from_coefficients(c, x_0=x, **shared)
        for c, x in zip(stack, centers, strict=True)
    ]
    expected = [member(*inputs) for member in members]
    assert_allclose(both(*inputs, model_set_axis=False), expected, atol=1e-14)
    assert_allclose(both(*([v, v] for v in inputs)), expected, atol=1e-14)
    assert_allclose(both.flux, [member.flux for member in members])
    assert_allclose(
        np.transpose(both.centroid), [member.centroid for member in members]
    )
    assert_array_equal(both.coefficients, stack)
    assert len(cls(2, n_models=3)) == len(cls(2, x_0=[1, 2, 3], model_set_axis=0)) == 3


def test_array_parameters_broadcast():
    model = Shapelet2D(1, x_0=[0, 1], c0_0=1, c1_0=[0, 2])
    expected = [Shapelet2D(1, c0_0=1)(1, 1), Shapelet2D(1, x_0=1, c0_0=1, c1_0=2)(1, 1)]
    assert_allclose(model(1, 1), expected)


def test_units():
    model = Shapelet2D(
        2, beta=2000 * u.mas, x_0=1 * u.arcsec, c0_0=3 * u.Jy, c1_1=500 * u.mJy
    )
    plain = Shapelet2D(2, beta=2, x_0=1, c0_0=3, c1_1=0.5)
    assert model.c2_0.unit == u.Jy
    value = model((X * u.arcsec).to(u.deg), Y * u.arcsec)
    assert_allclose(value.to_value("Jy/arcsec"), plain(X, Y))
    assert_allclose(model.flux.to_value("Jy arcsec"), plain.flux)
    assert_allclose(u.Quantity(model.centroid).to_value("arcsec"), plain.centroid)
    assert_allclose(
        model.second_moments[1].to_value("arcsec2"), plain.second_moments[1]
    )
    assert np.isnan(model(1 * u.deg, 0 * u.deg, with_bounding_box=True))
    with pytest.raises(u.UnitsError):
        model(X, Y)
    with pytest.raises(u.UnitsError, match="bare pixels"):
        model.render()
    with pytest.raises(u.UnitsError, match="c1_0"):
        Shapelet2D(1, c0_0=1 * u.Jy, c1_0=2)
    assert Shapelet1D(1, x_0=5 * u.nm).beta.quantity == 1 * u.nm


@pytest.mark.parametrize("n_max", [0, 6, 40])
def test_bounding_box_holds_the_highest_term(n_max):
    model = Shapelet2D(n_max, x_0=100, y_0=-5, beta=2, **{f"c{n_max}_0": 1})
    (y_low, y_high), (x_low, x_high) = model.bounding_box.bounding_box()
    assert_allclose([y_low + y_high, x_low + x_high], [-10, 200])
    along = model(np.linspace(x_low, x_high, 500), -5)
    assert abs(along[0]) < 1e-6 * abs(along).max()


def test_render(case):
    model, inputs = case
    assert_allclose(model.render().sum(), model.flux, rtol=1e-6)
    for shape in [(5, 6), (60, 50)]:
        out = np.ones(shape[: model.n_inputs])
        expected = 1 + model(*np.indices(out.shape)[::-1])
        assert model.render(out) is out
        assert_allclose(out, expected, atol=1e-6)
    coords = inputs[0] / 3 if model.n_inputs == 1 else np.array([Y, X]) / 3
    assert_allclose(model.render(coords=coords), model(*(v / 3 for v in inputs)))
    model.x_0 = -500
    assert not model.render(np.zeros((9,) * model.n_inputs)).any()


def test_render_keeps_to_a_users_box(random_model):
    model = random_model(x_0=10, y_0=10)
    model.bounding_box = ((8, 12), (7, 13))
    assert np.count_nonzero(model.render(np.zeros((30, 30)))) == 5 * 7


def test_kernel_is_not_normalised(random_model):
    model = random_model()
    assert_allclose(Model2DKernel(model, x_size=41).array.sum(), model.flux)


@pytest.mark.parametrize("mode", ["center", "linear_interp", "oversample"])
def test_discretize(random_model, mode):
    model = random_model()
    image = discretize_model(model, (-20, 21), (-20, 21), mode=mode, factor=3)
    assert_allclose(image.sum(), model.flux)


def test_models_import_no_optional_package():
    code = (
        "import sys; from astropy_shapelets import Shapelet1D, Shapelet2D;"
        "sys.exit(bool({'galsim', 'specutils', 'photutils.psf'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)

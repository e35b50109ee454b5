"""The models survive a trip through a file."""

import pickle

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import fitting, models
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    EllipticalShapelet2D,
    Shapelet1D,
    Shapelet2D,
    ShapeletPSF,
    ShapeletsWarning,
    VaryingShapeletPSF,
    decompose,
)

Y, X = np.mgrid[-12:13, -14:15].astype(float)
FLAM = u.Unit("1e-17 erg / (s cm2 Angstrom)")
TERMS = np.random.default_rng(0).normal(0, 0.01, (3, 3, 3)) * np.tri(3)[::-1]
TERMS[0, 0, 0] = 1

MODELS = {
    "1d": lambda: Shapelet1D(3, x_0=1, beta=2, c0=3, c3=0.1),
    "2d": lambda: Shapelet2D(3, x_0=1, y_0=-2, beta=2, c0_0=3, c2_1=1 / 3),
    "order 0": lambda: Shapelet2D(0, c0_0=1e-20),
    "elliptical": lambda: EllipticalShapelet2D(1, g1=0.2, g2=-0.1, c0_0=3, c0_1=1),
    "psf": lambda: ShapeletPSF([TERMS[0], [[0.1]]], [1.5, 3], flux=7, x_0=0.5),
    "varying": lambda: VaryingShapeletPSF([TERMS], [2], (0, 9, 0, 20), x_0=3, y_0=2),
}


def values(model, **options):
    return model(*(X, Y)[: model.n_inputs], **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "options", [{}, {"memmap": True}, {"lazy_tree": True}], ids=str
)
def test_everything_survives(round_trip, name, options):
    model = MODELS[name]()
    model.name = "galaxy"
    model.meta = {"note": "é", "array": np.arange(3), "deep": {"size": [1, 2] * u.mas}}
    model.x_0.bounds = (0, None)
    model.x_0.fixed = True
    model.bounding_box = (-3, 3) if model.n_inputs == 1 else ((-3, 3), (-4, 4))
    loaded = pickle.loads(pickle.dumps(round_trip(model, **options)))
    assert type(loaded) is type(model)
    assert loaded.param_names == model.param_names
    assert_array_equal(values(loaded), values(model))
    assert (loaded.name, loaded.fixed, loaded.bounds) == (
        "galaxy",
        model.fixed,
        model.bounds,
    )
    assert loaded.bounding_box == model.bounding_box
    assert loaded.meta["note"] == "é"
    assert_array_equal(loaded.meta["array"], [0, 1, 2])
    assert_array_equal(loaded.meta["deep"]["size"], [1, 2] * u.mas)


def test_units(round_trip):
    line = Shapelet1D(2, x_0=500 * u.nm, beta=3 * u.AA, c0=2 * FLAM * u.AA**0.5)
    loaded = round_trip(line)
    assert (loaded.beta.unit, loaded.c2.unit) == (u.AA, line.c0.unit)
    assert loaded(5001 * u.AA) == line(5001 * u.AA)
    star = ShapeletPSF([[[1.0]]], [2], flux=3 * u.Jy)
    assert round_trip(star).flux.quantity == 3 * u.Jy


def test_bounds_of_a_coefficient_in_its_own_unit(round_trip):
    model = Shapelet1D(1, c0=1 * u.Jy, c1=500 * u.mJy, bounds={"c1": (0, 800)})
    loaded = round_trip(model)
    assert loaded.c1.quantity == 0.5 * u.Jy
    assert_allclose(loaded.c1.bounds, (0, 0.8))


def test_compounds(round_trip):
    model = models.Shift(1) & models.Shift(2) | MODELS["2d"]() + MODELS["psf"]()
    model.c2_1_2.fixed = True
    loaded = round_trip(model)
    assert_array_equal(values(loaded), values(model))
    assert loaded.c2_1_2.fixed


@pytest.mark.parametrize("cls", [Shapelet1D, Shapelet2D])
def test_model_sets(round_trip, cls):
    model = cls(2, beta=[1, 2, 3], n_models=3, **{cls._names(2)[-1]: [4, 5, 6]})
    loaded = round_trip(model)
    assert len(loaded) == 3
    assert_array_equal(*(values(m, model_set_axis=False) for m in (loaded, model)))


def test_a_negative_beta_from_a_fit(round_trip):
    model = MODELS["2d"]()
    model.beta = -2
    assert_array_equal(round_trip(model).parameters, model.parameters)


def stock_fit(data):
    start = Shapelet2D(1, beta=2, c0_0=1, fixed={"x_0": True, "y_0": True})
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    fitted = fitter(start, X, Y, data)
    fitted.meta["fit_info"] = fitter.fit_info
    return fitted


@pytest.mark.parametrize("fit", [stock_fit, lambda data: decompose(data, error=0.01)])
def test_covariance(round_trip, fit):
    model = fit(np.random.default_rng(0).normal(values(MODELS["2d"]()), 0.01))
    model.c0_0.fixed = True
    loaded = round_trip(model)
    assert_array_equal(loaded.cov_matrix.cov_matrix, model.cov_matrix.cov_matrix)
    assert loaded.cov_matrix["c0_0", "c1_0"] == model.cov_matrix["c0_0", "c1_0"]
    assert loaded.stds["c1_0"] == loaded.c1_0.std == model.c1_0.std
    assert loaded.fixed == model.fixed
    assert loaded.meta.keys() == model.meta.keys()


def test_a_tie_is_not_lost_in_silence(round_trip):
    model = MODELS["2d"]()
    model.c0_2.tied = lambda m: m.c2_0
    with pytest.warns(ShapeletsWarning, match="tie of c0_2"):
        assert not round_trip(model).c0_2.tied


def test_the_stars_of_a_psf(round_trip):
    stars = QTable({"x": [1.0, 2.0], "used": [True, False], "reason": ["", "faint"]})
    psf = VaryingShapeletPSF._from_state(
        MODELS["varying"]()._get_state() | {"stars": stars}
    )
    assert all(round_trip(psf, memmap=True).stars == stars)


def test_a_subclass_is_refused_and_not_flattened(round_trip):
    class Special(Shapelet2D):
        pass

    with pytest.raises(asdf.exceptions.AsdfSerializationError):
        round_trip(Special(1))

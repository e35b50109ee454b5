"""Errors of derived quantities, and what becomes of a fit when its model changes."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import fitting, models
from numpy.testing import assert_allclose

from astropy_shapelets import (
    EllipticalShapelet2D,
    InputError,
    Shapelet1D,
    Shapelet2D,
    ShapeletPSF,
    decompose,
)

Y, X = np.indices((29, 29))
IMAGE = Shapelet2D(2, x_0=14, y_0=14, beta=2.5, c0_0=10, c2_0=1)(X, Y)


@pytest.fixture
def fitted():
    model = decompose(IMAGE, n_max=2, beta=2.5, center=(14, 14), error=0.05)
    model.x_0.fixed = model.y_0.fixed = model.beta.fixed = True
    model.meta["object"] = "NGC 1"
    return model


def test_errors_match_draws_from_the_covariance():
    start = EllipticalShapelet2D(0, x_0=14, y_0=14, beta=2.5, c0_0=10)
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    model = fitter(start, X, Y, IMAGE, weights=np.full(X.shape, 20.0))
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(model.parameters, model.cov_matrix.cov_matrix, 3000)
    draws = EllipticalShapelet2D(
        0, n_models=3000, **dict(zip(model.param_names, rows.T, strict=True))
    )
    scatter = np.std([draws.flux, *draws.centroid, draws.size], axis=1)
    assert_allclose(
        [model.flux_err, *model.centroid_err, model.size_err], scatter, 0.05
    )
    assert (start.flux_err, start.centroid_err, start.size_err) == (None,) * 3


def test_errors_carry_units(fitted):
    model = decompose(
        IMAGE * u.Jy, n_max=2, beta=2.5, center=(14, 14), error=50 * u.mJy
    )
    assert u.allclose(model.flux_err, fitted.flux_err * u.Jy)


@pytest.mark.parametrize("kind", [fitting.TRFLSQFitter, fitting.LevMarLSQFitter])
@pytest.mark.parametrize("compound", [False, True])
def test_another_fitter_leaves_nothing_stale(fitted, kind, compound):
    again = kind()(fitted + models.Const2D(0) if compound else fitted, X, Y, 3 * IMAGE)
    again = again[0] if compound else again
    assert again.c0_0.value == pytest.approx(30)
    assert (again.cov_matrix, again.stds, again.c0_0.std, again.flux_err) == (None,) * 4
    assert again.meta == {"object": "NGC 1"}
    assert fitted.meta["dof"] > 0 < fitted.c0_0.std


def test_a_fitter_may_give_new_errors(fitted):
    fitter = fitting.TRFLSQFitter(calc_uncertainties=True)
    again = fitter(fitted, X, Y, 3 * IMAGE, weights=np.full(X.shape, 2.0))
    assert again.flux_err == pytest.approx(10 * fitted.flux_err)
    assert "chi2" not in again.meta


def test_copying_and_moving_keep_the_errors_but_editing_does_not(fitted):
    model = pickle.loads(pickle.dumps(fitted.copy()))
    model.x_0 += 100
    assert model.flux_err == fitted.flux_err
    bare = model.without_covariance()
    assert (bare.stds, bare.meta) == (None, fitted.meta)
    for each in (model, bare):
        each.c1_1 = 3
        assert (each.flux_err, each.meta) == (None, {"object": "NGC 1"})


@pytest.mark.parametrize("flux", [-7.0, 3 * u.Jy])
def test_with_flux(flux):
    line = Shapelet1D(2, x_0=5 * u.um, beta=2 * u.nm, c0=1, c2=0.1, name="line")
    disc = EllipticalShapelet2D(2, x_0=3, beta=2, g1=0.3, c0_0=4, c1_1=1)
    assert u.allclose(disc.with_flux(flux).flux, flux)
    assert u.allclose(disc.with_flux(flux)(2, 1), disc(2, 1) * flux / disc.flux)
    assert u.allclose(line.with_flux(3 * u.W).flux, 3 * u.W)
    assert line.with_flux(flux).name == "line"
    with pytest.raises(InputError, match="cannot be rescaled"):
        Shapelet2D(1).with_flux(flux)


def test_the_repr_is_short():
    text = repr(Shapelet2D(20, beta=2 * u.arcsec, c0_0=1.5, name="a"))
    assert text.startswith(
        "<Shapelet2D(n_max=20, x_0=0. arcsec, y_0=0. arcsec, beta=2."
    )
    assert text.endswith("c0_2=0., ... 225 more, name='a')>")


@pytest.mark.parametrize("g1", [0.1, 0.5])
def test_a_model_becomes_a_psf(g1):
    model = EllipticalShapelet2D(1, x_0=14, y_0=14, beta=2, g1=g1, c0_0=9, c0_1=1)
    star = ShapeletPSF.from_model(model)
    star.x_0, star.y_0, star.flux = 14, 14, model.flux
    assert_allclose(star(X, Y), model(X, Y), atol=2e-3)

"""Finite transforms against GalSim and direct mapping, and their composition laws."""

import galsim
import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import (
    EllipticalShapelet2D,
    InputError,
    Shapelet2D,
    ShapeletsWarning,
    flexion_matrices,
)
from astropy_shapelets.core.indexing import to_vector

Y, X = np.mgrid[-24:25, -24:25].astype(float)
SEEDS = range(3)


def draw(profile):
    return profile.drawImage(
        nx=49, ny=49, scale=1, method="no_pixel", dtype=float
    ).array


def assert_same(model, expected, tolerance=1e-7):
    if callable(expected):
        expected = expected(X, Y)
    assert_allclose(model(X, Y), expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda m: m, lambda p: p),
        (lambda m: m.sheared(0.3, 0), lambda p: p.shear(g1=0.3)),
        (lambda m: m.sheared(0, 0.02), lambda p: p.shear(g2=0.02)),
        (lambda m: m.sheared(-0.3, 0.4), lambda p: p.shear(g1=-0.3, g2=0.4)),
        (lambda m: m.rotated(0.7), lambda p: p.rotate(0.7 * galsim.radians)),
        (lambda m: m.rotated(-100 * u.deg), lambda p: p.rotate(-100 * galsim.degrees)),
        (
            lambda m: m.rotated(9 * galsim.degrees),
            lambda p: p.rotate(9 * galsim.degrees),
        ),
        (lambda m: m.shifted(7.3, -2), lambda p: p.shift(7.3, -2)),
        (lambda m: m.dilated(1.8), lambda p: p.dilate(1.8)),
        (lambda m: m.converged(0.3), lambda p: p.magnify(1 / 0.7**2)),
        (lambda m: m.converged(3), lambda p: p.transform(-0.5, 0, 0, -0.5)),
        (lambda m: m.flipped("x"), lambda p: p.transform(-1, 0, 0, 1)),
        (lambda m: m.flipped("y"), lambda p: p.transform(1, 0, 0, -1)),
        (lambda m: m.rebased(x_0=3, y_0=-2, beta=3.4), lambda p: p),
    ],
)
def test_against_galsim(random_model, ours, theirs):
    model = random_model(6)
    before = model.parameters.copy()
    result = ours(model)
    assert_same(result, draw(theirs(model.to_galsim())))
    assert_allclose(model.parameters, before, rtol=0)


def test_from_galsim():
    profile = galsim.Shapelet(2.2, 7, np.random.default_rng(0).normal(size=36))
    model = Shapelet2D.from_galsim(profile, x_0=1, y_0=-2)
    assert_same(model, draw(profile.shift(1, -2)), 1e-12)
    assert_allclose(model.flux, profile.flux)
    assert_allclose(model.to_galsim().bvec, profile.bvec, atol=1e-13)
    with pytest.raises(InputError, match="not a Gaussian"):
        Shapelet2D.from_galsim(galsim.Gaussian(sigma=1))


def test_to_galsim_is_in_arcsec():
    model = Shapelet2D(
        2, beta=500 * u.mas, c0_0=3 * u.Jy / u.mas, c1_1=1 * u.Jy / u.mas
    )
    profile = model.to_galsim()
    assert_allclose(profile.sigma, 0.5)
    assert_allclose(profile.xValue(0.2, 0.3), model(200 * u.mas, 300 * u.mas).value)


def test_signs_of_shear_and_rotation():
    round_ = Shapelet2D(0, c0_0=1)
    xx, _, yy = round_.sheared(0.1, 0).second_moments
    assert_allclose((xx, yy), (1.1 / 0.9, 0.9 / 1.1), rtol=1e-6)
    assert round_.sheared(0, 0.1).second_moments[1] > 0.1
    x, y = Shapelet2D(1, c0_0=1, c1_0=0.5).rotated(90 * u.deg).centroid
    assert_allclose((x, y), (0, 0.5**0.5), atol=1e-14)
    polar = round_.sheared(0.03, -0.04).polar_coefficients
    assert_allclose(np.angle(polar[2, 2]), np.angle(0.03 - 0.04j))


def test_transforms_act_about_the_centre(random_model):
    there, here = random_model(x_0=5, y_0=-3), random_model()
    for change in (
        lambda m: m.sheared(0.1, 0.2),
        lambda m: m.rotated(1),
        lambda m: m.dilated(2),
    ):
        assert_same(change(there), change(here)(X - 5, Y + 3))


def test_flexion_is_the_lens_map(random_model):
    model, first, second = random_model(), 0.008 - 0.004j, -0.005 + 0.01j
    (f1, f2), (g1, g2) = (first.real, first.imag), (second.real, second.imag)
    # The third derivatives of the lensing potential.
    xxx, xxy = (3 * f1 + g1) / 2, (f2 + g2) / 2
    xyy, yyy = (f1 - g1) / 2, (3 * f2 - g2) / 2
    x = X - (xxx * X**2 + 2 * xxy * X * Y + xyy * Y**2) / 2
    y = Y - (xxy * X**2 + 2 * xyy * X * Y + yyy * Y**2) / 2
    assert_same(model.flexed(first, second), model(x, y))


def test_weak_flexion_is_its_matrix(random_model):
    model = random_model()
    vector = to_vector(model.rebased(n_max=7).coefficients)
    change = to_vector(model.flexed(second=1e-7j, n_max=7).coefficients) - vector
    assert_allclose(change / 1e-7, flexion_matrices(7, 2.5)[3] @ vector, atol=1e-4)


def test_order_rises_as_needed_unless_fixed(random_model):
    model = random_model()
    weak, strong = model.sheared(0.01, 0), model.sheared(0.2, 0)
    assert model.sheared(0, 0).n_max == 4 < weak.n_max < strong.n_max
    cut = model.sheared(0.2, 0, n_max=6)
    assert_allclose(
        cut.parameters, strong.parameters[: len(cut.parameters)], atol=1e-13
    )
    assert model.rotated(1, n_max=2).n_max == model.shifted(1, 1, n_max=2).n_max == 2
    assert model.dilated(2, n_max=9).n_max == 9


def test_running_out_of_orders_is_reported():
    with pytest.warns(ShapeletsWarning, match="highest order"):
        Shapelet2D(0, c0_0=1).sheared(0.95, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_round_trips(random_model, seed):
    rng = np.random.default_rng(seed)
    model = random_model(3 + seed, seed, x_0=rng.normal(), y_0=rng.normal())
    g1, g2, a = rng.uniform(-0.15, 0.15, 3)
    assert_same(model.sheared(g1, g2).sheared(-g1, -g2), model)
    assert_same(model.rotated(20 * a).rotated(-20 * a), model, 1e-13)
    assert_same(model.shifted(g1, g2).shifted(-g1, -g2), model, 1e-13)
    assert_same(model.dilated(1 + a).dilated(1 / (1 + a)), model, 1e-13)
    assert_same(model.flipped("x").flipped("x"), model, 1e-15)
    assert_same(
        Shapelet2D.from_polar(model.polar_coefficients, **model._placement()),
        model,
        1e-13,
    )
    assert_same(EllipticalShapelet2D.from_round(model, g1, g2).to_round(), model)


@pytest.mark.parametrize("seed", SEEDS)
def test_composition_laws(random_model, seed):
    rng = np.random.default_rng(seed)
    model = random_model(3, seed)
    a, b = rng.uniform(-3, 3, 2)
    g, h = rng.uniform(-0.12, 0.12, (2, 2)) @ [1, 1j]

    def shear(m, value):
        return m.sheared(value.real, value.imag)

    assert_same(model.rotated(a).rotated(b), model.rotated(a + b), 1e-13)
    assert_same(model.flipped("x").flipped("y"), model.rotated(np.pi), 1e-13)
    assert_same(model.rotated(a).flipped("y"), model.flipped("y").rotated(-a), 1e-13)
    assert_same(shear(model, g).rotated(a), shear(model.rotated(a), g * np.exp(2j * a)))
    assert_same(shear(model, g).flipped("x"), shear(model.flipped("x"), g.conjugate()))
    assert_same(shear(model, g).dilated(1.3), shear(model.dilated(1.3), g))
    # Two shears are one shear and a rotation.
    twist = 1 + h * g.conjugate()
    total = (g + h) / (1 + h.conjugate() * g)
    assert_same(shear(shear(model, g), h), shear(model.rotated(np.angle(twist)), total))
    assert_allclose(shear(model, g).dilated(2).rotated(a).flux, model.flux, rtol=1e-6)


def test_polar_coefficients(random_model):
    model = random_model(5)
    polar = model.polar_coefficients
    m = np.r_[0:6, -5:0]
    assert_allclose(
        model.rotated(0.4).polar_coefficients, polar * np.exp(0.4j * m), atol=1e-13
    )
    assert_allclose(2 * np.sqrt(np.pi) * 2.5 * polar[:, 0].sum(), model.flux)
    assert_same(Shapelet2D.from_polar(polar * (m >= 0), beta=2.5), model, 1e-13)
    for index in [(2, -2), (2, 1), (0, 0)]:
        wrong = polar.copy()
        wrong[index] += 1j
        with pytest.raises(InputError, match="real object"):
            Shapelet2D.from_polar(wrong)
    with pytest.raises(InputError, match="shape"):
        Shapelet2D.from_polar(np.ones((3, 3)))


def test_elliptical_basis(random_model):
    placement = {"x_0": 1.5, "y_0": -2}
    model = random_model(cls=EllipticalShapelet2D, g1=0.2, g2=-0.15, **placement)
    profile = random_model().to_galsim().shear(g1=0.2, g2=-0.15).shift(1.5, -2)
    assert_same(model, draw(profile), 1e-12)
    round_ = model.to_round()
    assert_same(round_, model)
    for name in ("flux", "centroid", "second_moments"):
        assert_allclose(getattr(model, name), getattr(round_, name), rtol=1e-5)
    assert_allclose(model.render().sum(), model.flux, rtol=1e-6)
    with pytest.raises(InputError, match="modulus"):
        EllipticalShapelet2D(0, g1=0.8, g2=0.8)


def test_units_and_name_carry_over(random_model):
    plain = random_model(2)
    model = Shapelet2D.from_coefficients(
        plain.coefficients * u.Jy, beta=2.5 * u.arcsec, name="a"
    )
    result = model.shifted(1000 * u.mas, 0).sheared(0.1, 0).flexed(0.3j / u.arcmin)
    expected = plain.shifted(1, 0).sheared(0.1, 0).flexed(0.005j)
    assert result.name == "a"
    assert_allclose(
        result(X * u.arcsec, Y * u.arcsec).to_value("Jy/arcsec"),
        expected(X, Y),
        atol=1e-12,
    )
    with pytest.raises(u.UnitsError, match="dx"):
        model.shifted(1, 0)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_the_order_does_not_depend_on_the_flux(scale):
    assert (
        Shapelet2D(0, c0_0=scale).sheared(0.1, 0).n_max
        == Shapelet2D(0, c0_0=1).sheared(0.1, 0).n_max
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.sheared(0.8, 0.6), "modulus"),
        (lambda m: m.sheared(np.nan, 0), "finite"),
        (lambda m: m.sheared(0.1j, 0), "real"),
        (lambda m: m.sheared(0.1, 0, n_max=10**6), "limit"),
        (lambda m: m.dilated(0), "positive"),
        (lambda m: m.rotated([1, 2]), "one real number"),
        (lambda m: m.converged(1), "kappa"),
        (lambda m: m.flipped(0), "axis"),
        (lambda m: m.rebased(x_0=1000), "misses"),
        (lambda m: Shapelet2D(0, n_models=2).rotated(1), "model set"),
    ],
)
def test_bad_arguments(random_model, change, message):
    with pytest.raises(InputError, match=message):
        change(random_model())

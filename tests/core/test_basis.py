"""The basis, its polar form and its moments, against closed forms and quadrature."""

from math import comb, factorial, pi, sqrt

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import fixed_quad
from scipy.special import eval_genlaguerre, eval_hermite

from astropy_shapelets import InputError, coefficient_indices
from astropy_shapelets.core import basis, moments, polar
from astropy_shapelets.core.evaluation import evaluate_2d
from astropy_shapelets.core.indexing import MAX_ORDER, n_coefficients, resized


@pytest.mark.parametrize("n", [0, 1, 7, 40])
def test_basis_is_the_papers(n):
    x, beta = np.linspace(-20, 20, 81), 1.7
    norm = sqrt(2**n * sqrt(pi) * factorial(n) * beta)
    expected = eval_hermite(n, x / beta) * np.exp(-(x**2) / 2 / beta**2) / norm
    assert_allclose(basis.basis_1d(x, n, beta)[n], expected, atol=1e-13)


def test_basis_is_orthonormal_at_the_highest_order():
    x, step = np.linspace(-50, 50, 1001, retstep=True)
    values = basis.basis_1d(x, MAX_ORDER, 2.0)
    assert_allclose(values @ values.T * step, np.eye(MAX_ORDER + 1), atol=1e-12)


def test_pixel_integrals():
    x = np.arange(-9.0, 10) + 0.3
    expected = fixed_quad(
        lambda t: basis.basis_1d(x[:, None] + t, 40, 1.2), -0.5, 0.5, n=30
    )
    assert_allclose(basis.integrated_basis_1d(x, 40, 1.2), expected[0], atol=1e-13)


def test_fourier_basis():
    x, step = np.linspace(-30, 30, 601, retstep=True)
    k = np.linspace(-3, 3, 13)
    expected = basis.basis_1d(x, 12, 1.5) @ np.exp(-1j * np.outer(x, k)) * step
    assert_allclose(basis.fourier_basis_1d(k, 12, 1.5), expected, atol=1e-12)


def test_polar_functions_are_the_laguerre_ones():
    x, y = np.random.default_rng(0).normal(size=(2, 20)) * 2
    r2, theta = x**2 + y**2, np.arctan2(y, x)
    functions = polar.polar_matrix(14).conj() @ basis.basis_2d(x, y, 14)
    for function, n, m in zip(functions, *polar.polar_indices(14), strict=True):
        q, a = (n - abs(m)) // 2, abs(m)
        norm = (-1) ** q * sqrt(factorial(q) / factorial(q + a) / pi)
        radial = r2 ** (a / 2) * eval_genlaguerre(q, a, r2) * np.exp(-r2 / 2)
        assert_allclose(function, norm * radial * np.exp(-1j * m * theta), atol=1e-12)


@pytest.mark.parametrize("n_max", [0, 1, 9, MAX_ORDER])
def test_polar_round_trip_keeps_the_norm(n_max):
    vectors = np.random.default_rng(n_max).normal(size=(2, n_coefficients(n_max)))
    converted = polar.to_polar(vectors)
    assert_allclose(np.linalg.norm(converted), np.linalg.norm(vectors), rtol=1e-12)
    assert_allclose(polar.from_polar(converted), vectors, atol=1e-12)


def test_polar_matrix_and_function_agree():
    vector = np.random.default_rng(1).normal(size=n_coefficients(7))
    assert_allclose(polar.polar_matrix(7) @ vector, polar.to_polar(vector), atol=1e-14)


def test_moment_weights_match_the_closed_forms():
    for n in range(0, 41, 2):
        even = sqrt(2.0 ** (1 - n) * sqrt(pi) * comb(n, n // 2))
        odd = sqrt(2.0**-n * sqrt(pi) * (n + 2) * comb(n + 2, n // 2 + 1))
        assert_allclose(moments.moment_weights_1d(41)[n : n + 2], [even, 0])
        assert_allclose(moments.moment_weights_1d(41, 1)[n : n + 2], [0, odd])


def test_moments_match_sums_over_a_grid():
    vector = np.random.default_rng(2).normal(size=n_coefficients(7))
    vector[0] = 20
    y, x = np.mgrid[-40:41, -40:41].astype(float)
    image = evaluate_2d(vector, x, y, 3.0)
    mean_x, mean_y = (np.average(v, weights=image) for v in (x, y))
    dx, dy = x - mean_x, y - mean_y
    second = [np.average(v, weights=image) for v in (dx * dx, dx * dy, dy * dy)]
    assert_allclose(moments.flux(vector, 3.0), image.sum())
    assert_allclose(moments.centroid(vector, 3.0), (mean_x, mean_y))
    assert_allclose(moments.second_moments(vector, 3.0), second)


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b: np.meshgrid(a, b),
        lambda a, b: np.meshgrid(a, b, indexing="ij"),
        lambda a, b: np.meshgrid(a, b, sparse=True),
        lambda a, b: (a + 0.1 * b[:, None], b[:, None] + 0 * a),
        lambda a, b: (a + 0 * b[:, None], a + 0 * b[:, None]),
        lambda a, b: (np.ones((3, 4)), np.ones((3, 4))),
        lambda a, b: (a[None], b[None, :1]),
        lambda a, b: (np.resize(a, 20_000), np.resize(b, 20_000)),
        lambda a, b: np.meshgrid(a, b, [0, 1])[:2],
        lambda a, b: (np.empty((0, 3)), np.empty((0, 3))),
        lambda a, b: np.meshgrid(np.r_[a, np.nan], b),
    ],
)
def test_grid_shortcut_equals_the_plain_sum(make):
    vector = np.random.default_rng(3).normal(size=n_coefficients(5))
    x, y = make(np.linspace(-4, 5, 7), np.linspace(-3, 3, 5))
    expected = np.tensordot(vector, basis.basis_2d(x - 1, y + 0.5, 5, 2.0), 1)
    result = evaluate_2d(vector, x, y, 2.0, (1, -0.5))
    assert result.shape == expected.shape
    assert_allclose(result, expected, atol=1e-14)


def test_a_lower_order_is_a_prefix():
    n1, n2 = coefficient_indices(5)
    assert_allclose(resized(np.array([n1, n2]), 3), coefficient_indices(3))


@pytest.mark.parametrize("n_max", [-1, 2.5, "3", None, True, 10**9])
def test_bad_orders_are_refused(n_max):
    with pytest.raises(InputError, match="n_max"):
        coefficient_indices(n_max)

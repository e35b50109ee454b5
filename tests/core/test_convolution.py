"""The three-product integral, the convolution tensor and the PSF matrix."""

from math import comb, factorial, pi, prod, sqrt

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import fftconvolve

from astropy_shapelets import (
    InputError,
    convolution_tensor,
    psf_matrix,
    three_product_integral,
)
from astropy_shapelets.core.basis import basis_1d
from astropy_shapelets.core.convolution import convolve
from astropy_shapelets.core.evaluation import evaluate_2d
from astropy_shapelets.core.indexing import n_coefficients

TABLE_1 = {
    (0, 0, 0): lambda a, b, c: 1,
    (0, 0, 2): lambda a, b, c: -2 + 2 * c**2,
    (0, 1, 1): lambda a, b, c: 2 * c * b,
    (0, 2, 2): lambda a, b, c: 4 - 4 * b**2 - 4 * c**2 + 12 * b**2 * c**2,
    (1, 1, 2): lambda a, b, c: -4 * a * b + 12 * a * b * c**2,
    (0, 1, 3): lambda a, b, c: -12 * b * c + 12 * b * c**3,
    (0, 0, 4): lambda a, b, c: 12 - 24 * c**2 + 12 * c**4,
    (0, 0, 6): lambda a, b, c: -120 + 360 * c**2 - 360 * c**4 + 120 * c**6,
    (1, 2, 2): lambda a, b, c: 0,
}


@pytest.mark.parametrize("orders", TABLE_1)
def test_table_1_of_the_paper(orders):
    scales = np.array([1.3, 0.7, 2.1])
    nu = np.sum(scales**-2) ** -0.5
    norm = 2.0 ** (sum(orders) - 1) * sqrt(pi) * prod(map(factorial, orders))
    expected = nu / sqrt(norm * scales.prod()) * TABLE_1[orders](*sqrt(2) * nu / scales)
    assert_allclose(three_product_integral(6, tuple(scales))[orders], expected, 1e-12)


@pytest.mark.parametrize("n_max", [40, 80])
def test_no_digits_are_lost_at_high_order(n_max):
    scales = 1.3, 0.9, 2.1
    x, step = np.linspace(-16, 16, 801, retstep=True)
    a, b, c = (basis_1d(x, n_max, scale) for scale in scales)
    expected = (a[::4, None] * b[::5]) @ c.T * step
    integral = three_product_integral(n_max, scales)[::4, ::5]
    assert_allclose(integral, expected, atol=1e-13)


def test_gaussian_smoothing_is_triangular_with_a_known_diagonal():
    alpha, beta, gamma = 4.0, 3.0, 5.0
    matrix = convolution_tensor((40, 40, 0), (gamma, alpha, beta))[..., 0]
    area = sqrt(2 * sqrt(pi) * beta)
    assert_allclose(np.tril(matrix, -1), 0, atol=1e-13)
    assert_allclose(
        np.diag(matrix), area * (alpha / gamma) ** (np.arange(41) + 0.5), 1e-9
    )


def test_highest_term_of_the_tensor_is_binomial():
    tensor = convolution_tensor((50, 30, 20), (5.0, 4.0, 3.0))
    expected = sqrt(2 * sqrt(pi) * 12 / 5 * comb(50, 20)) * 0.8**30 * 0.6**20
    assert_allclose(tensor[50, 30, 20], expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("n_f", "n_g", "n_h", "gamma"), [(6, 4, 10, 5.0), (5, 3, 40, 5.6), (40, 3, 43, 5.0)]
)
def test_psf_matrix_against_an_fft(n_f, n_g, n_h, gamma):
    rng = np.random.default_rng(n_f)
    f, g = (rng.normal(size=n_coefficients(n)) for n in (n_f, n_g))
    y, x = np.mgrid[-70:71, -70:71].astype(float)
    expected = fftconvolve(evaluate_2d(f, x, y, 4.0), evaluate_2d(g, x, y, 3.0), "same")
    scales = gamma, 4.0, 3.0
    h = psf_matrix(g, (n_h, n_f), scales) @ f
    assert_allclose(evaluate_2d(h, x, y, gamma), expected, atol=1e-8 * expected.max())
    assert_allclose(convolve(f, g, n_h, scales), h, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_convolution_commutes_and_associates(seed):
    rng = np.random.default_rng(seed)
    f, g, h = rng.normal(size=(3, n_coefficients(4)))
    a, b, c = rng.uniform(0.5, 3, 3)
    ab, bc, abc = np.hypot(a, b), np.hypot(b, c), np.linalg.norm([a, b, c])
    left = convolve(convolve(f, g, 8, (ab, a, b)), h, 12, (abc, ab, c))
    right = convolve(convolve(h, g, 8, (bc, c, b)), f, 12, (abc, bc, a))
    assert_allclose(left, right, atol=1e-11)


def test_psf_matrices_stack():
    psfs = np.random.default_rng(0).normal(size=(3, 6))
    stack = psf_matrix(psfs, (5, 3), (2, 1.5, 1))
    assert_allclose(stack[2], psf_matrix(psfs[2], (5, 3), (2, 1.5, 1)), atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: psf_matrix([1.0], 1000, (1, 1, 1)), "limit of 64"),
        (lambda: psf_matrix([1.0, 2.0], 2, (1, 1, 1)), "length"),
        (lambda: convolution_tensor(10**6, (1, 1, 1)), "limit"),
        (lambda: convolution_tensor(2, (1, 0, 1)), "positive"),
        (lambda: three_product_integral(2, (1, 1)), "three"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()

"""Convolution of shapelet expansions (Refregier & Bacon 2003, section 3.1).

The paper's recurrence for the three-product integral loses ten digits by order 40.
Quadrature is exact for the same integral and loses none, so it is used instead.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .basis import basis_1d, fourier_basis_1d, product_rule
from .indexing import MAX_ORDER, checked_order, indices, order_of, to_square, to_vector

#: The highest order of a PSF matrix, whose size grows as the fourth power.
MAX_MATRIX_ORDER = 64


def _checked_orders(orders: ArrayLike, count: int, limit: int) -> list[int]:
    each = np.broadcast_to(orders, count).tolist()
    return [checked_order(order, limit, "order") for order in each]


def _check_scales(scales: tuple[float, float, float]) -> None:
    if len(scales) != 3 or not all(0 < scale < np.inf for scale in scales):
        raise InputError(f"three positive, finite scales are needed, not {scales}")


def three_product_integral(
    orders: int | tuple[int, int, int], scales: tuple[float, float, float]
) -> np.ndarray:
    """Return the integrals of ``B_l(x; a1) B_m(x; a2) B_n(x; a3)`` over x.

    Parameters
    ----------
    orders : int or tuple of int
        Highest ``l``, ``m`` and ``n``; one number serves for all.
    scales : tuple of float
        ``(a1, a2, a3)``.

    Returns
    -------
    integral : `~numpy.ndarray`
        Indexed ``[l, m, n]``, and zero where ``l + m + n`` is odd.

    Examples
    --------
    >>> from astropy_shapelets import three_product_integral
    >>> print(three_product_integral((0, 1, 1), (1, 1, 1))[0].round(4))
    [[0.6133 0.    ]
     [0.     0.4089]]
    """
    _check_scales(scales)
    highest = _checked_orders(orders, 3, 2 * MAX_ORDER)
    x, weights = product_rule(sum(highest), *scales)
    first, second, third = (
        basis_1d(x, order, scale) for order, scale in zip(highest, scales, strict=True)
    )
    integral = (first[:, None] * second) @ (third * weights).T
    integral[sum(np.indices(integral.shape, sparse=True)) % 2 == 1] = 0
    return integral


def convolution_tensor(
    orders: int | tuple[int, int, int], scales: tuple[float, float, float]
) -> np.ndarray:
    """Return the 1-D tensor ``C`` of ``h = f * g``: ``h_n = sum C[n, m, l] f_m g_l``.

    The 2-D tensor is the product of one for each axis.

    Parameters
    ----------
    orders : int or tuple of int
        Highest orders of ``h``, ``f`` and ``g``; one number serves for all.
    scales : tuple of float
        Scales of ``h``, ``f`` and ``g``: the paper's ``(gamma, alpha, beta)``.

    Returns
    -------
    tensor : `~numpy.ndarray`
        Indexed ``[n, m, l]``.

    Examples
    --------
    >>> from astropy_shapelets import convolution_tensor
    >>> tensor = convolution_tensor((2, 2, 0), (5, 3, 4))
    >>> print(abs(tensor[:, :, 0]).round(3))  # a Gaussian PSF damps the high orders
    [[2.917 0.    1.32 ]
     [0.    1.75  0.   ]
     [0.    0.    1.05 ]]
    """
    _check_scales(scales)
    gamma, alpha, beta = scales
    integral = three_product_integral(orders, (1 / gamma, 1 / alpha, 1 / beta))
    n_h, n_f, n_g = np.ix_(*map(np.arange, integral.shape))
    sign = 1 - (n_f + n_g - n_h) % 4
    return np.sqrt(2 * np.pi) * sign * integral


def psf_matrix(
    psf: ArrayLike, orders: int | tuple[int, int], scales: tuple[float, float, float]
) -> np.ndarray:
    """Return the matrix ``P`` that convolves a coefficient vector: ``h = P @ f``.

    Parameters
    ----------
    psf : array_like
        Coefficient vector of the PSF, in the order of `coefficient_indices`.
        Leading axes give a stack of matrices.
    orders : int or tuple of int
        Orders of ``h`` and ``f``, at most 64; one number serves for both.
    scales : tuple of float
        Scales of ``h``, ``f`` and the PSF: the paper's ``(gamma, alpha, beta)``.

    Returns
    -------
    matrix : `~numpy.ndarray`
        The matrices of a PSF with several scales add.

    Examples
    --------
    >>> from astropy_shapelets import psf_matrix
    >>> matrix = psf_matrix([1.0], 2, (5, 3, 4))
    >>> print((matrix.diagonal() / matrix[0, 0]).round(2))  # (3 / 5) ** order
    [1.   0.6  0.6  0.36 0.36 0.36]
    """
    n_h, n_f = _checked_orders(orders, 2, MAX_MATRIX_ORDER)
    square = to_square(np.asarray(psf, float))
    tensor = convolution_tensor((n_h, n_f, square.shape[-1] - 1), scales)
    pairs = tensor.reshape(-1, tensor.shape[-1])
    every = pairs @ square @ pairs.T
    along_x, along_y = (
        rows[:, None] * (n_f + 1) + columns
        for rows, columns in zip(indices(n_h), indices(n_f), strict=True)
    )
    return every[..., along_x, along_y]


def convolve(
    vector: np.ndarray, psf: np.ndarray, n_max: int, scales: tuple[float, float, float]
) -> np.ndarray:
    """Return the coefficients, to order ``n_max``, of a convolution.

    ``scales`` are as in `psf_matrix`, whose product with ``vector`` this equals
    without forming the matrix. Nothing is lost if ``gamma**2 = alpha**2 + beta**2``
    and ``n_max`` is the sum of the two orders.
    """
    orders = n_max, order_of(vector.shape[-1]), order_of(psf.shape[-1])
    k, weights = product_rule(sum(orders), *(1 / scale for scale in scales))
    result, first, second = (
        fourier_basis_1d(k, order, scale)
        for order, scale in zip(orders, scales, strict=True)
    )
    product = (first.T @ to_square(vector) @ first) * (
        second.T @ to_square(psf) @ second
    )
    project = result.conj() * weights / (2 * np.pi)
    return to_vector((project @ product @ project.T).real)

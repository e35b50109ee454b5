"""Decompose many stamps at once, as plain arrays.

The basis is a product of one function of x and one of y, so no design matrix is ever
formed: a stamp is multiplied by a small matrix from each side.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..core.basis import basis_1d, integrated_basis_1d
from ..core.indexing import checked_order, indices, to_square, to_vector
from ..errors import InputError, warn
from ..imaging.exposure import Exposure, bare_pixels
from ..models.quantities import in_pixels, one_per_pixel
from ..validation import one_of

__all__ = ["decompose_stamps"]

#: The highest order of any fit to pixels.
MAX_FIT_ORDER = 40
# Plain stamps are read once. The others pass through several arrays, kept in the cache.
_PLAIN_CHUNK_BYTES, _CHUNK_BYTES = 2**22, 2**19
# A function is undetermined if lower ones explain all but this share of its power.
_MIN_PIVOT = 1e-10


def decompose_stamps(
    stamps: ArrayLike,
    *,
    n_max: int,
    beta: ArrayLike,
    center: ArrayLike | None = None,
    error: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: str = "least_squares",
    integrate_pixels: bool = False,
) -> np.ndarray:
    """Decompose a stack of stamps, each with its own centre and scale.

    Parameters
    ----------
    stamps : array_like
        Shape ``(n, ny, nx)``, or a list of images or ``Cutout2D``. Subtract the
        background. NaN is masked.
    n_max : int
        Highest order, at most 40.
    beta : float or array_like
        Scale in pixels: one value, or one for each stamp.
    center : array_like, optional
        ``(x, y)`` in each stamp's own pixels, of shape ``(2,)`` or ``(n, 2)``. The
        default is the middle of the stamp.
    error : array_like, optional
        1-sigma noise: one value, one for each stamp, one map, or a map for each stamp.
    mask : array_like, optional
        True is bad: one map, or a map for each stamp.
    method : {"least_squares", "overlap"}
        Overlap integrals ignore ``error``, and need the basis to be well sampled and
        to lie inside the stamp. A stamp with bad pixels has no overlap integrals, and
        is fitted by least squares.
    integrate_pixels : bool
        Integrate the basis over pixels instead of sampling it at their centres.

    Returns
    -------
    coefficients : `~numpy.ndarray`
        Indexed ``[stamp, n1, n2]``, with the unit of ``stamps``. They are NaN, with a
        warning, for a stamp that does not determine them.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import decompose_stamps
    >>> y, x = np.mgrid[-12:13, -12:13]
    >>> r2 = x**2 + y**2
    >>> stamps = [np.exp(-r2 / (2 * s**2)) / (s * np.pi**0.5) for s in (2, 3)]
    >>> decompose_stamps(stamps, n_max=4, beta=[2, 3])[:, 0, 0].round(6)
    array([1., 1.])
    """
    n_max = checked_order(n_max, MAX_FIT_ORDER)
    check_method(method, integrate_pixels)
    stack = _Stack(stamps, error, mask)
    count, ny, nx = stack.shape
    if center is None:
        center = (nx - 1) / 2, (ny - 1) / 2
    centers = _per_stamp(center, (count, 2), "center")
    betas = _per_stamp(beta, (count,), "beta")
    if np.any(betas <= 0):
        raise InputError(f"beta must be positive, not {betas[betas <= 0][0]}")

    basis = integrated_basis_1d if integrate_pixels else basis_1d
    result = np.empty((count, n_max + 1, n_max + 1))
    step = max(
        1, (_PLAIN_CHUNK_BYTES if stack.is_plain else _CHUNK_BYTES) // (8 * ny * nx)
    )
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for start in range(0, count, step):
            rows = slice(start, start + step)
            scale = betas[rows, None]
            along_x = basis(np.arange(nx) - centers[rows, :1], n_max, scale)
            along_y = basis(np.arange(ny) - centers[rows, 1:], n_max, scale)
            result[rows] = _decompose_chunk(stack, rows, along_x, along_y, method)
    _blank_failures(result)
    return result if stack.unit is None else result << stack.unit


def check_method(method: str, integrate_pixels: bool) -> None:
    """Refuse an unknown method, or one that cannot integrate over pixels."""
    one_of("method", method, ("least_squares", "overlap"))
    if method == "overlap" and integrate_pixels:
        raise InputError(
            "overlap integrals cannot take the pixel out of an image; use "
            "method='least_squares' with integrate_pixels=True"
        )


class _Stack:
    """Stamps with their noise and masks, read a few at a time as one tall image."""

    def __init__(
        self, stamps: ArrayLike, error: ArrayLike | None, mask: ArrayLike | None
    ) -> None:
        self._stamps = _as_stack(stamps)
        self.shape = self._stamps.shape
        self.unit = getattr(self._stamps, "unit", None)
        if error is not None and np.shape(error) in ((), self.shape[:1]):
            error = _constant_errors(error)
        self._error = self._companion(error, "error")
        self._mask = self._companion(mask, "mask")
        plain = type(self._stamps) is np.ndarray and self._stamps.dtype.kind == "f"
        self.is_plain = plain and self._error is None and self._mask is None

    def _companion(self, array: ArrayLike | None, name: str) -> np.ndarray | None:
        if array is None:
            return None
        if isinstance(array, np.ma.MaskedArray):
            array = np.where(array.mask, np.nan, array.data)
        return one_per_pixel(name, array, self.shape)

    def values(self, rows: slice) -> np.ndarray:
        """Return plain stamps as they are, NaN included."""
        return np.ascontiguousarray(self._stamps[rows], dtype=float)

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return clean values, and inverse variances that peak at 1 in each stamp."""
        data, error, mask = (
            None if array is None else array[rows].reshape(-1, self.shape[2])
            for array in (self._stamps, self._error, self._mask)
        )
        pixels = Exposure(data, error=error, mask=mask).read()
        shape = (-1, *self.shape[1:])
        weights = np.reshape(
            1.0 - pixels.bad if pixels.error is None else 1 / pixels.error, shape
        )
        if pixels.error is not None:
            weights /= weights.max((1, 2), keepdims=True)
            weights *= weights
        return pixels.data.reshape(shape), weights


def _constant_errors(error: ArrayLike) -> np.ndarray | None:
    """Drop errors that are the same over each stamp, unless they rule some out."""
    values = np.asarray(error, dtype=float)
    if np.all((values > 0) & (values < np.inf)):
        return None
    if not values.ndim:
        raise InputError(f"the error must be positive and finite, not {values}")
    return values[:, None, None]


def _as_stack(stamps: ArrayLike) -> np.ndarray:
    stamps = bare_pixels(stamps, "stamps")
    if isinstance(stamps, list | tuple):
        stamps = [bare_pixels(stamp, "stamps") for stamp in stamps]
    try:
        if isinstance(stamps, list | tuple):
            masked = any(np.ma.isMaskedArray(stamp) for stamp in stamps)
            stamps = (np.ma.stack if masked else np.stack)(stamps)
        stack = np.asanyarray(stamps)
    except ValueError as error:
        raise InputError(f"the stamps must all have one shape: {error}") from error
    if stack.ndim != 3 or 0 in stack.shape[1:]:
        raise InputError(
            f"stamps has shape {stack.shape}, not (n, ny, nx); for one image, pass "
            "[image] or use decompose"
        )
    return stack


def _per_stamp(value: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = in_pixels(value, name)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{name} has shape {array.shape}; for {shape[0]} stamps it must have shape "
            f"{shape} or {shape[1:]}"
        )
    return np.broadcast_to(array, shape)


def _decompose_chunk(
    stack: _Stack, rows: slice, along_x: np.ndarray, along_y: np.ndarray, method: str
) -> np.ndarray:
    """Decompose some stamps; the bases are indexed ``[order, stamp, pixel]``."""
    along_x, along_y = along_x.transpose(1, 0, 2), along_y.transpose(1, 0, 2)
    solve = _overlaps if method == "overlap" else _fit_uniform
    if stack.is_plain:
        result = solve(stack.values(rows), along_x, along_y)
        if np.isfinite(result).all():
            return result
    values, weights = stack.read(rows)
    lowest = weights.min((1, 2))
    uneven = ~(lowest > 0) if method == "overlap" else lowest != 1
    if uneven.all():
        return _fit_weighted(values, weights, along_x, along_y)
    result = solve(values, along_x, along_y)
    result[uneven] = _fit_weighted(
        values[uneven], weights[uneven], along_x[uneven], along_y[uneven]
    )
    return result


def _overlaps(
    values: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> np.ndarray:
    return _triangle(along_x @ (along_y @ values).mT)


def _triangle(square: np.ndarray) -> np.ndarray:
    orders = np.arange(square.shape[-1])
    return square * (orders[:, None] + orders < len(orders))


def _fit_uniform(
    values: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> np.ndarray:
    """Fit with equal weights, exactly, without a 2-D normal matrix.

    Orthonormalising each 1-D basis over the pixels mixes an order only with lower
    ones, which leaves the span of ``n1 + n2 <= n_max`` as it was. In that basis the
    fit is a set of overlap integrals.
    """
    left, right = _orthonormaliser(along_x), _orthonormaliser(along_y)
    overlaps = along_x @ (along_y @ values).mT
    return left.mT @ _triangle(left @ overlaps @ right.mT) @ right


def _orthonormaliser(basis: np.ndarray) -> np.ndarray:
    """Return inverse Cholesky factors of the Gram matrices; NaN where singular."""
    gram = np.ascontiguousarray((basis @ basis.mT.copy()).transpose(1, 2, 0))
    inverse = np.zeros_like(gram)
    for n in range(len(gram)):
        known = inverse[:n, :n]
        shared = np.einsum("ijs,js->is", known, gram[n, :n])
        pivot = gram[n, n] - np.einsum("is,is->s", shared, shared)
        inverse[n, n] = np.where(pivot > _MIN_PIVOT, pivot**-0.5, np.nan)
        inverse[n, :n] = -inverse[n, n] * np.einsum("is,ijs->js", shared, known)
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


@cache
def _pair_places(n_max: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs of 1-D orders, and where each normal-matrix element lies."""
    first, second = np.tril_indices(n_max + 1)
    pair = np.empty((n_max + 1, n_max + 1), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    n1, n2 = indices(n_max)
    return first, second, pair[n1[:, None], n1] * len(first) + pair[n2[:, None], n2]


def _fit_weighted(
    values: np.ndarray, weights: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> np.ndarray:
    """Solve the normal equations, built from products of pairs of 1-D functions."""
    from scipy.linalg.lapack import dposv

    first, second, places = _pair_places(along_x.shape[1] - 1)
    vectors = to_vector(_overlaps(values * weights, along_x, along_y))
    step = max(
        1, _CHUNK_BYTES // (8 * max(places.size, values.shape[1] * values.shape[2]))
    )
    for start in range(0, len(vectors), step):
        rows = slice(start, start + step)
        x, y = (b[rows, first] * b[rows, second] for b in (along_x, along_y))
        pairs = x @ (weights[rows].mT @ y.mT)
        normals = pairs.reshape(len(pairs), -1).take(places, axis=1)
        for normal, vector in zip(normals, vectors[rows], strict=True):
            # The transpose is in LAPACK's order, so the factor replaces the matrix.
            _, solution, failed = dposv(normal.T, vector, lower=1, overwrite_a=1)
            vector[:] = np.nan if failed else solution
        pivots = normals.diagonal(axis1=1, axis2=2) ** 2
        vectors[rows][pivots.min(1) < _MIN_PIVOT * pivots[:, 0]] = np.nan
    return to_square(vectors)


def _blank_failures(result: np.ndarray) -> None:
    (failed,) = np.nonzero(~np.isfinite(result).all((1, 2)))
    if failed.size:
        result[failed] = np.nan
        warn(
            f"{failed.size} of {len(result)} stamps (the first is {failed[0]}) do not "
            "determine their coefficients, which are NaN; check their centres and "
            "masks, or lower n_max"
        )

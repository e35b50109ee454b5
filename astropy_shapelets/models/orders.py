"""Choosing the order of a result that has no last term."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ..core.convolution import convolve
from ..core.indexing import MAX_ORDER, checked_order, order_of, resized
from ..core.transforms import tail_share, trim
from ..errors import ShapeletsWarning

#: The share of a result's norm that may be left out, and that earns a warning.
TOLERANCE = 1e-8
_POOR = 1e-6

#: Results are computed past the limit, to see what the limit costs.
_WORKING_ORDER = MAX_ORDER + 12


def to_accuracy(
    compute: Callable[[int], np.ndarray], n_max: int | None, n_min: int
) -> np.ndarray:
    """Return ``compute(n_max)``, or for `None` as many orders as accuracy needs."""
    if n_max is not None:
        return compute(checked_order(n_max))
    return _trimmed(compute(_WORKING_ORDER), n_min)


def _trimmed(vector: np.ndarray, n_min: int) -> np.ndarray:
    lost = tail_share(vector)[MAX_ORDER]
    if lost > _POOR:
        warnings.warn(
            f"the result needs more than the highest order, {MAX_ORDER}, and at least "
            f"{lost:.0e} of it is lost; use a smaller change or a lower starting order",
            ShapeletsWarning,
            stacklevel=4,
        )
    return trim(resized(vector, MAX_ORDER), TOLERANCE, n_min)


def convolve_components(
    vector: np.ndarray,
    beta: float,
    components: Sequence[tuple[np.ndarray, float]],
    n_max: int | None,
    new_beta: float | None,
) -> tuple[np.ndarray, float]:
    """Convolve with a sum of ``(vector, beta)``; return the result and its scale.

    One component has a scale at which the result ends. For several, the scale that
    needs the fewest orders is taken.
    """

    def compute(order: int, gamma: float) -> np.ndarray:
        parts = [
            convolve(vector, psf, order, (gamma, beta, s)) for psf, s in components
        ]
        return np.sum(parts, axis=0)

    def cost(gamma: float) -> tuple[int, float]:
        tail = tail_share(compute(_WORKING_ORDER, gamma))
        return (0 if n_max is not None else int(np.sum(tail > TOLERANCE))), tail[limit]

    limit = MAX_ORDER if n_max is None else checked_order(n_max)
    natural = [float(np.hypot(beta, scale)) for _, scale in components]
    if new_beta is None and len(components) == 1:
        new_beta = natural[0]
        exact = order_of(len(vector)) + order_of(len(components[0][0]))
        if n_max is None and exact <= MAX_ORDER:
            n_max = exact
    elif new_beta is None:
        new_beta = float(min(np.geomspace(min(natural), max(natural), 9), key=cost))
    return to_accuracy(lambda order: compute(order, new_beta), n_max, 0), new_beta

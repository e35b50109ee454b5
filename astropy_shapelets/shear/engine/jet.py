"""Exact first and second derivatives of a function of noisy variables.

The estimator needs a few operators of the form

    O[h] = drift . grad(h) + trace(covariance hess(h)) / 2.

A `Jet` carries ``O[h]`` through arithmetic by the chain rule, so no Hessian is formed.
"""

import numpy as np

from ...imaging.pixels import smoothstep


class Jet:
    """A quantity at each peak, with its gradient and the operators applied to it.

    ``data`` is indexed ``[..., slot, peak]``. The slots are the value, the operators
    and the gradient. All are linear in the quantity, so linear maps act on ``data``
    directly. ``covariance`` is indexed ``[operator, variable, variable, peak]``.
    """

    def __init__(self, data: np.ndarray, covariance: np.ndarray) -> None:
        self.data = data
        self._covariance = covariance
        self._known_spread: np.ndarray | None = None

    @classmethod
    def variables(
        cls, value: np.ndarray, drift: np.ndarray, covariance: np.ndarray
    ) -> "Jet":
        """Make the independent variables, along the first axis.

        The arguments are indexed ``[peak, variable]``, ``[peak, operator, variable]``
        and ``[peak, operator, variable, variable]``.
        """
        n_peaks, size = value.shape
        gradient = np.broadcast_to(np.eye(size), (n_peaks, size, size))
        data = np.concatenate([value[:, None], drift, gradient], axis=1)
        return cls(data.T.copy(), np.moveaxis(covariance, 0, -1).copy())

    @staticmethod
    def join(jets: "list[Jet]") -> "Jet":
        """Concatenate along the first axis."""
        return jets[0]._like(np.concatenate([jet.data for jet in jets]))

    @property
    def value(self) -> np.ndarray:
        """The quantity, indexed ``[..., peak]``."""
        return self.data[..., 0, :]

    @property
    def operators(self) -> np.ndarray:
        """``O[h]``, indexed ``[..., operator, peak]``."""
        return self.data[..., 1 : 1 + len(self._covariance), :]

    @property
    def _gradient(self) -> np.ndarray:
        return self.data[..., 1 + len(self._covariance) :, :]

    @property
    def spread(self) -> np.ndarray:
        """``covariance . grad(h)``, indexed ``[..., operator, variable, peak]``."""
        # Not a cached_property, whose lock in Python 3.11 is shared by all instances.
        if self._known_spread is None:
            self._known_spread = np.einsum(
                "ovwp,...wp->...ovp", self._covariance, self._gradient
            )
        return self._known_spread

    def _like(self, data: np.ndarray) -> "Jet":
        return Jet(data, self._covariance)

    def _pair(self, other: "Jet") -> np.ndarray:
        """Return ``grad(self) . covariance . grad(other)`` for each operator."""
        wide, narrow = (
            (self, other) if self.data.size >= other.data.size else (other, self)
        )
        return np.einsum("...vp,...ovp->...op", wide._gradient, narrow.spread)

    def coupled(self, operators: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return ``O[p h] - p O[h]`` for quantities ``p``, which go on a first axis.

        Only their `operators` and their `spread` over this jet's variables are needed,
        so they may depend on other variables too.
        """
        shared = np.einsum("cvp,novp->ncop", self._gradient, spread)
        return self.value[:, None] * operators[:, None] + shared

    def __getitem__(self, index: object) -> "Jet":
        return self._like(self.data[index])  # type: ignore[call-overload]

    def __add__(self, other: "Jet | float") -> "Jet":
        if isinstance(other, Jet):
            return self._like(self.data + other.data)
        out = self._like(self.data.copy())
        out.value[...] += other
        return out

    def __mul__(self, other: "Jet | np.ndarray | float") -> "Jet":
        """Multiply by a jet, or by constants indexed ``[..., peak]``."""
        if not isinstance(other, Jet):
            return self._like(self.data * np.atleast_1d(other)[..., None, :])
        out = self._like(self.data * other.data[..., :1, :])
        out.data[..., 1:, :] += other.data[..., 1:, :] * self.data[..., :1, :]
        out.operators[...] += self._pair(other)
        return out

    def sum(self, axis: int = 0) -> "Jet":
        """Sum over a leading axis."""
        return self._like(self.data.sum(axis))

    def mix(self, matrix: np.ndarray) -> "Jet":
        """Contract the last axis of ``matrix`` with the first axis."""
        return self._like(np.tensordot(matrix, self.data, 1))

    def reshape(self, *shape: int) -> "Jet":
        """Reshape the leading axes."""
        return self._like(self.data.reshape(*shape, *self.data.shape[-2:]))

    def apply(self, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> "Jet":
        """Return a function of this jet, given its value and two derivatives."""
        out = self._like(self.data * first[..., None, :])
        out.value[...] = value
        out.operators[...] += second[..., None, :] * self._pair(self) / 2
        return out

    def reciprocal(self) -> "Jet":
        """Return ``1 / self``."""
        inverse = 1 / self.value
        return self.apply(inverse, -(inverse**2), 2 * inverse**3)

    def logistic(self, centre: float, width: float) -> "Jet":
        """Return a function that passes from 0 to 1 around ``centre``."""
        value = (1 + np.tanh((self.value - centre) / width / 2)) / 2
        first = value * (1 - value) / width
        return self.apply(value, first, first * (1 - 2 * value) / width)

    def step(self, start: float, stop: float) -> "Jet":
        """Return a smooth step from 0 at ``start`` to 1 at ``stop``."""
        width = stop - start
        t = np.clip((self.value - start) / width, 0, 1)
        bump = t * (1 - t) / width
        return self.apply(
            smoothstep(t), 30 * width * bump**2, 60 * bump * (1 - 2 * t) / width
        )

    def bernstein(self, degree: int) -> "Jet":
        """Return the Bernstein polynomials of a quantity in [0, 1], on a new axis."""
        t = self.value
        levels = [np.ones((1, *t.shape))]
        for _ in range(degree):
            levels.append(_shifted(levels[-1] * t, levels[-1] * (1 - t)))
        first = degree * _shifted(levels[-2], -levels[-2])
        second = np.zeros_like(first)
        if degree > 1:
            lower = degree * (degree - 1) * _shifted(levels[-3], -levels[-3])
            second = _shifted(lower, -lower)
        return self.apply(levels[-1], first, second)


def _shifted(up: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Return ``out[i] = up[i - 1] + same[i]``, one longer than either."""
    out = np.zeros((len(up) + 1, *up.shape[1:]))
    out[1:] = up
    out[:-1] += same
    return out

"""Running sums from which the mean shear of each bin, and its error, follow.

The sums of a catalogue's parts add up to those of the whole, so nothing here needs all
the rows at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from .terms import ShearTerms, from_distortion

# Fewer clusters give no error; stamps stacked at one position would make only one.
_MIN_CLUSTERS = 10
# Below this significance the summed response could be noise, and a ratio to it is
# meaningless.
_MIN_RESPONSE_SIGNIFICANCE = 3.0
# Bins that are solved together; their matrices then take some tens of megabytes.
_BINS_AT_ONCE = 50_000
# A source is the vector (e1, e2, r11, r12, r21, r22). This takes its trace.
_TRACE = np.array([0.0, 0, 1, 0, 0, 1])
# And this makes it from (e1, e2, 1), for sources that share one response.
_FROM_UNIT_RESPONSE = np.column_stack([*np.eye(6)[:2], _TRACE])


class Shears(NamedTuple):
    """The shear ``g`` and its ``error``, each ``(bins, 2)``, and the sources' count."""

    g: np.ndarray
    error: np.ndarray
    n_sources: np.ndarray

    def over(self, response: float) -> "Shears":
        """Divide by a response. If that is NaN, the errors are infinite."""
        error = self.error / response if response > 0 else self.error + np.inf
        return Shears(self.g / response, error, self.n_sources)


class Sums:
    """The sums of the sources in each of some bins.

    With ``unit_response`` every source is taken to have a response of 1, which needs a
    third of the memory; the shears are then to be divided by the true mean response.
    """

    def __init__(self, bins: int, *, unit_response: bool = False) -> None:
        self.unit_response = unit_response
        self._expand = _FROM_UNIT_RESPONSE if unit_response else np.eye(6)
        size = self._expand.shape[1]
        self._pairs = np.triu_indices(size)
        self.count = np.zeros(bins)
        self.totals = np.zeros((size, bins))
        # Products of the sums over each cluster; last, each row's squared trace.
        self.squares = np.zeros((len(self._pairs[0]) + 1, bins))

    def vectors(self, terms: ShearTerms) -> np.ndarray:
        """Return what is summed, with one column for each source."""
        if self.unit_response:
            return np.vstack([terms.e.T, np.ones(len(terms.e))])
        return np.vstack([terms.e.T, terms.r.reshape(-1, 4).T])

    def expanded(self, vectors: np.ndarray) -> np.ndarray:
        """Return vectors, or their sums, with all six rows."""
        return self._expand @ vectors

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """Return the products that make all but the last row of ``squares``."""
        return vectors[self._pairs[0]] * vectors[self._pairs[1]]

    def squared_traces(self, vectors: np.ndarray) -> np.ndarray:
        """Return what makes the last row of ``squares``."""
        return (_TRACE @ self._expand @ vectors) ** 2

    def add_response(self, terms: ShearTerms) -> None:
        """Add measured sources to the first bin, quickly, for `mean_response` alone."""
        self.count[0] += len(terms.r)
        self.totals[2:, 0] += terms.r.sum(0).ravel()
        self.squares[-1, 0] += 4 * terms.response @ terms.response

    def add(self, terms: ShearTerms, bins: np.ndarray | None = None) -> None:
        """Add measured sources, each to its bin: by default the first."""
        if not len(terms.e):
            return
        bins = np.zeros(len(terms.e), int) if bins is None else bins
        vectors = self.vectors(terms)
        group, home = find_groups(bins, terms.cluster)
        few = (np.bincount(home) < _MIN_CLUSTERS)[bins]
        if few.any():
            group = np.where(few, len(home) + np.cumsum(few) - 1, group)
            home = np.append(home, bins[few])
        grouped = sum_by(group, vectors, len(home))
        # A part of a catalogue touches few of a large map's cells.
        used, home = np.unique(home, return_inverse=True)
        rows = np.vstack([np.ones(len(bins)), self.squared_traces(vectors)])
        count, traces = sum_by(home[group], rows, len(used))
        self.count[used] += count
        self.totals[:, used] += sum_by(home, grouped, len(used))
        self.squares[-1, used] += traces
        for index, (i, j) in enumerate(zip(*self._pairs, strict=True)):
            self.squares[index, used] += np.bincount(home, grouped[i] * grouped[j])

    def solve(self, strong: bool) -> Shears:
        """Return each bin's shear; NaN, with infinite errors, where there is none."""
        g = np.full((len(self.count), 2), np.nan)
        error = np.full(g.shape, np.inf)
        for start in range(0, len(g), _BINS_AT_ONCE):
            bins = start + self._responding(slice(start, start + _BINS_AT_ONCE))
            total = (self._expand @ self.totals[:, bins]).T
            g[bins], gradient = solve_totals(total, strong and not self.unit_response)
            probes = np.insert(gradient, 2, _TRACE, axis=1) @ self._expand
            i, j = self._pairs
            weights = probes[..., i] * probes[..., j] * np.where(i == j, 1, 2)
            variance = np.einsum("bak,kb->ba", weights, self.squares[:-1, bins])
            # Fitting the mean takes out one degree of freedom of the effective sample.
            leverage = np.minimum(variance[:, 2:] / (total @ _TRACE)[:, None] ** 2, 0.5)
            sigma = np.sqrt(variance[:, :2].clip(min=0) / (1 - leverage))
            error[bins] = np.nan_to_num(sigma * _student(1 / leverage), nan=np.inf)
        return Shears(g, error, np.rint(self.count).astype(int))

    def mean_response(self) -> float:
        """Return the mean response of the first bin; NaN if it could be noise."""
        if not len(self._responding(slice(0, 1))):
            return np.nan
        return float(_TRACE @ self._expand @ self.totals[:, 0] / 2 / self.count[0])

    def _responding(self, bins: slice) -> np.ndarray:
        """Find the bins whose response is positive in every direction, beyond doubt."""
        r11, r12, r21, r22 = self._expand[2:] @ self.totals[:, bins]
        trace, count = r11 + r22, self.count[bins]
        found = np.flatnonzero((count >= 2) & (trace > np.hypot(r11 - r22, r12 + r21)))
        trace, count = trace[found], count[found]
        scatter = (self.squares[-1, bins][found] - trace**2 / count).clip(min=0)
        error = np.sqrt(scatter * count / (count - 1)) * _student(count)
        return found[trace > _MIN_RESPONSE_SIGNIFICANCE * error]


def find_groups(bins: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split clusters by bin; return each row's group, and each group's bin."""
    span = int(cluster.max()) + 1
    if span * (int(bins.max()) + 1) > np.iinfo(np.int64).max:
        return find_groups(bins, np.unique(cluster, return_inverse=True)[1])
    keys, group = np.unique(bins.astype(np.int64) * span + cluster, return_inverse=True)
    return group, keys // span


def sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add up the columns of ``values`` that have the same index."""
    return np.array([np.bincount(index, row, size) for row in values])


def solve_totals(total: np.ndarray, strong: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the shears of summed vectors ``(bins, 6)``, and their gradients in those.

    A source's first-order effect on its bin's shear is the gradient times its vector.
    """
    e, r = total[:, :2], total[:, 2:].reshape(-1, 2, 2)
    if not strong:
        inverse = np.linalg.inv(r)
        g = np.einsum("bij,bj->bi", inverse, e)
        in_r = -inverse[..., None] * g[:, None, None]
        return g, np.concatenate([inverse, in_r.reshape(-1, 2, 4)], axis=2)
    # A small extra shear across g only turns a sheared, otherwise isotropic population,
    # and so turns sum(e). That ties the response across g to e, at any shear.
    angle = np.arctan2(e[:, 1], e[:, 0])
    along = np.column_stack([np.cos(angle), np.sin(angle)])
    across = along[:, ::-1] * [-1, 1]
    pick = (across[:, :, None] * across[:, None]).reshape(-1, 4)
    r_across = (pick * total[:, 2:]).sum(1, keepdims=True)
    ratio = np.hypot(*e.T)[:, None] / r_across
    gain, slope = from_distortion(ratio)
    stretches = slope * np.hstack([along, -ratio * pick]) / r_across
    turns = gain * np.hstack([across, 0 * pick]) / r_across
    gradient = (
        along[..., None] * stretches[:, None] + across[..., None] * turns[:, None]
    )
    return gain * ratio * along, gradient


def _student(count: np.ndarray) -> np.ndarray:
    """Return the factor that makes an error from so few values cover 68%."""
    return stdtrit(count - 1, ndtr(1))

"""Find the best halo for some data, and how far from it the truth may be."""

from math import exp, log

import numpy as np
from scipy.optimize import brentq, minimize

from .data import Catalogue, Halo, Profile

#: The places of the parameters: ln(mass), ln(concentration), and the centre in Mpc.
MASS, CONCENTRATION, WEST, NORTH = range(4)
# Wider than any halo, from a dwarf galaxy's to ten times the heaviest cluster's; and a
# centre that moves farther has found another halo.
BOUNDS = np.array([(log(1e8), log(5e16)), (log(0.3), log(40)), (-1, 1), (-1, 1)])
# Under this error in a logarithm, the chi-square is a parabola as far as matters.
_SMALL_ERROR = 0.02
# Where no halo fits, the signal that is looked for has the shape of a cluster's.
_CLUSTER = log(1e14)
# No known cluster is heavier; to be taken for one, a halo must win by three sigmas.
_HEAVIEST, _DECISIVE = log(5e15), 9.0
# Of the finite differences in every parameter.
_STEP = 1e-6


class Search:
    """The fit of those parameters that are ``free``, from a start.

    Attributes
    ----------
    best : `~numpy.ndarray`
        All four parameters.
    covariance : `~numpy.ndarray`
        That of the free ones.
    significance : float
        By how many sigmas the best halo beats none; negative if the shear is radial.
    """

    def __init__(
        self, data: Catalogue | Profile, start: np.ndarray, free: list[int]
    ) -> None:
        self.data, self.free = data, free
        self._e, self._scale = data.e, data.rough_scale
        # The misfit is flat at small masses, so a descent needs a good start.
        masses = np.linspace(BOUNDS[MASS, 0], BOUNDS[MASS, 1], 40)
        misfits = np.array([self._chi2(np.r_[mass, start[1:]]) for mass in masses])
        start = np.r_[masses[choose_minimum(masses, misfits)], start[1:]]
        self.best = self._descend(start, free)
        self.is_empty = self._chi2(self.best) >= 0
        self.covariance, self._scale = self._errors()
        self._least = min(self._chi2(self.best), 0.0)
        self.significance = float(np.sqrt(abs(self._least)))
        if self.is_empty:
            f, response = data.predict(_halo(np.r_[_CLUSTER, self.best[1:]]))
            noise = np.sqrt(abs(np.vdot(f, response * f)) * self._scale)
            self.significance = min(float(np.vdot(f, data.e).real / noise), 0.0)
            # A negative signal is noise or a fault, and must not tighten a limit.
            self._e = 0 * data.e

    @property
    def halo(self) -> Halo:
        """The best halo, which has no mass if none fits better than nothing."""
        halo = _halo(self.best)
        return halo._replace(mass=0.0) if self.is_empty else halo

    def is_at_bound(self, index: int) -> bool:
        """Tell whether a parameter ran to an end of its range."""
        return bool(np.isclose(self.best[index], BOUNDS[index], 0, 1e-4).any())

    def limit(self, index: int, sigmas: float) -> float:
        """Return the mass or concentration this many sigmas above the best, or below.

        There the chi-square, least over the other parameters, has risen by the square.
        """
        place = self.free.index(index)
        error, best = np.sqrt(self.covariance[place, place]), self.best[index]
        if error < _SMALL_ERROR:
            return exp(best + sigmas * error)
        others, point = [i for i in self.free if i != index], self.best.copy()

        def excess(value: float) -> float:
            if value not in known:
                point[index] = value
                point[:] = self._descend(point, others)
                rise = max(self._chi2(point) - self._least, 0)
                known[value] = np.sqrt(rise) - abs(sigmas)
            return known[value]

        known = {best: -abs(sigmas)}
        near, step = best, np.sign(sigmas) * min(1.2 * abs(sigmas) * error, 1.0)
        while excess(far := np.clip(near + step, *BOUNDS[index])) < 0:
            if far in BOUNDS[index]:
                return 0.0 if index == MASS and sigmas < 0 else exp(far)
            near, step = far, 1.5 * step
        return exp(
            brentq(
                excess,
                near,
                far,
                xtol=3e-3 * min(error, 1),
            )
        )

    def _chi2(self, parameters: np.ndarray) -> float:
        """Return the chi-square, less that of no halo."""
        f, response = self.data.predict(_halo(parameters))
        return float(np.vdot(f, response * f - 2 * self._e).real / self._scale)

    def _descend(self, start: np.ndarray, free: list[int]) -> np.ndarray:
        point = start.copy()

        def chi2(values: np.ndarray) -> float:
            point[free] = values
            return self._chi2(point)

        if free:
            # A slope this small leaves under a thousandth of a sigma to go.
            options = {"eps": _STEP, "ftol": 1e-11, "gtol": 2e-3}
            point[free] = minimize(
                chi2,
                start[free],
                method="L-BFGS-B",
                bounds=BOUNDS[free],
                options=options,
            ).x
        return point

    def _errors(self) -> tuple[np.ndarray, float]:
        """Return the covariance, and the divisor that makes the misfit a chi-square."""
        point = np.r_[_CLUSTER, self.best[1:]] if self.is_empty else self.best
        f, response = self.data.predict(_halo(point))
        steps = _STEP * np.eye(4)[self.free]
        slopes = (
            np.array([self.data.predict(_halo(point + s))[0] - f for s in steps])
            / _STEP
        )
        inverse = np.linalg.pinv((slopes.conj() * response @ slopes.T).real)
        residual = self.data.e - (not self.is_empty) * response * f
        scatter = self.data.scatter((slopes.conj() * residual).real)
        if scatter is None:
            return inverse, 1.0
        covariance = inverse @ scatter @ inverse
        scale = covariance[0, 0] / inverse[0, 0] if inverse[0, 0] > 0 else self._scale
        return covariance, max(scale, 1e-20 * self._scale)


def choose_minimum(masses: np.ndarray, misfits: np.ndarray) -> int:
    """Return the index of the best of some rising ln(mass), given their chi-squares.

    Shapes under ``g`` and ``1 / g`` look alike. So in a small field, a halo so heavy
    that its critical curve takes in the sources can mimic the true one. It is chosen
    only if no lighter minimum comes near.
    """
    best, inner = int(misfits.argmin()), misfits[1:-1]
    if masses[best] < _HEAVIEST:
        return best
    dips = 1 + np.flatnonzero((inner < misfits[:-2]) & (inner <= misfits[2:]))
    dips = dips[
        (masses[dips] < _HEAVIEST) & (misfits[dips] < misfits[best] + _DECISIVE)
    ]
    return int(dips[misfits[dips].argmin()]) if len(dips) else best


def _halo(parameters: np.ndarray) -> Halo:
    mass, concentration, west, north = parameters
    return Halo(exp(mass), exp(concentration), complex(west, north))

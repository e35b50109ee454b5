"""What a halo is fitted to: single sources, or a profile.

Either gives the fit vectors ``e``, ``r`` and a model ``f``, such that the mean of
``e - r f`` is zero at the truth. The fit minimises ``sum(r |f|^2 - 2 e.f)``, whose
gradient is linear in ``e`` and ``r``, so that their noise does not bias it. The
estimators weight a source so that the variance of its ``e`` goes as its mean ``r``,
which makes that sum a chi-square, up to a factor.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import QTable, Table

from ...errors import InputError
from ..annuli import Annuli, tangential
from ..positions import as_floats, lower_meta
from ..profile import SHEAR_NAMES, spread_edges
from ..sums import sum_by
from ..terms import ShearTerms, from_distortion
from .nfw import surface_densities
from .redshifts import SURFACE_DENSITY

# Under a distribution of redshifts the model is interpolated between these radii in
# Mpc, which is good to 2e-4.
_TABLE_RADII = np.geomspace(2e-3, 50, 400)
# Annuli in the profile that comes with a fit, at most; each needs this many sources.
_ANNULI, _SOURCES_PER_ANNULUS = 8, 100
# Points at which the model is averaged over a published annulus.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


class Halo(NamedTuple):
    """A trial halo: M200c in Msun, and its centre as ``x + i y`` in Mpc."""

    mass: float
    concentration: float
    place: complex = 0j


@dataclass(frozen=True)
class Sources:
    """How strongly sources are lensed: ``1 / Sigma_crit`` at each of some redshifts.

    ``strength`` is one row for all the sources, or has a row for each. ``density`` is
    the universe's critical density at the lens.
    """

    strength: np.ndarray
    weight: np.ndarray
    density: float

    def signal(self, radius: np.ndarray, halo: Halo, strong: bool) -> np.ndarray:
        """Return the mean ``g / (1 + g^2)`` if ``strong``, or else the mean shape.

        Inside a critical curve images are as stretched as under ``1 / g``.
        """
        densities = surface_densities(
            radius, halo.mass, halo.concentration, self.density
        )
        kappa, gamma = (values[..., None] * self.strength for values in densities)
        focus = 1 - kappa
        norm = focus**2 + gamma**2 if strong else np.maximum(focus**2, gamma**2)
        return gamma * focus / norm @ self.weight


@dataclass(frozen=True)
class Catalogue:
    """Sources at ``x + i y`` in Mpc, with their terms in the same axes."""

    terms: ShearTerms
    position: np.ndarray
    sources: Sources
    # What depends only on the centre is kept, since most fits never move that.
    _last: dict[complex, tuple[np.ndarray, ...]] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Catalogue":
        """Return a subset of the rows."""
        sources = self.sources
        if sources.strength.ndim == 2:
            sources = replace(sources, strength=sources.strength[rows])
        return Catalogue(self.terms.take(rows), self.position[rows], sources)

    @cached_property
    def e(self) -> np.ndarray:
        """The shapes, as ``e1 + i e2``."""
        return self.terms.e @ [1, 1j]

    @cached_property
    def rough_scale(self) -> float:
        """About what the misfit must be divided by to give a chi-square."""
        return float(np.sum(abs(self.e) ** 2) / 2 / self.terms.response.sum()) or 1.0

    def predict(self, halo: Halo) -> tuple[np.ndarray, np.ndarray]:
        """Return ``f``, and the response that multiplies it."""
        radius, tangent, response = self._about(halo.place)
        if len(self.sources.weight) == 1:
            signal = self.sources.signal(radius, halo, self.terms.strong)
        else:
            table = self.sources.signal(_TABLE_RADII, halo, self.terms.strong)
            signal = np.interp(radius, _TABLE_RADII, table)
        return signal * tangent, response

    def _about(self, place: complex) -> tuple[np.ndarray, ...]:
        """Return the radii, the tangential directions, and the responses to use."""
        if place not in self._last:
            offset = self.position - place
            radius = np.maximum(abs(offset), 1e-9)
            tangent, r = -((offset / radius) ** 2), self.terms.r
            skew = (r[:, 0, 0] - r[:, 1, 1] - 1j * (r[:, 0, 1] + r[:, 1, 0])) / 2
            skew = (skew * tangent**2).real
            # The exact relation uses the response across the shear, not along it.
            response = self.terms.response + (-skew if self.terms.strong else skew)
            self._last.clear()
            self._last[place] = radius, tangent, response
        return self._last[place]

    def scatter(self, scores: np.ndarray) -> np.ndarray | None:
        """Return the covariance of a sum of scores ``(parameters, sources)``."""
        groups, group = np.unique(self.terms.cluster, return_inverse=True)
        grouped = sum_by(group, scores, len(groups))
        # A few clusters say little of the scatter; their rows then stand alone.
        grouped = grouped if len(groups) >= _SOURCES_PER_ANNULUS else scores
        return grouped @ grouped.T

    def compare(self, halo: Halo) -> QTable:
        """Return the sources' profile, with the halo's mean for the same sources."""
        offset = self.position - halo.place
        radius = abs(offset)
        count = min(max(len(radius) // _SOURCES_PER_ANNULUS, 1), _ANNULI)
        edges = spread_edges([radius], count)
        edges[0] = radius.min()
        annuli = Annuli(edges)
        annuli.add(tangential(self.terms, offset, 0.0), radius)
        profile = annuli.table(SHEAR_NAMES, *annuli.solve(self.terms.strong), u.Mpc)
        f, response = self.predict(halo)
        signal = -(f * np.exp(-2j * np.angle(offset))).real
        rows, annulus = annuli.index(radius)
        sums = sum_by(annulus, np.array([signal * response, response])[:, rows], count)
        mean = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
        profile["model"] = (
            mean * from_distortion(mean)[0] if self.terms.strong else mean
        )
        return profile


class Profile:
    """The rows of a profile, whitened by their covariance. Radii are in Mpc.

    ``sources`` is `None` for an excess surface density.
    """

    rough_scale = 1.0

    def __init__(
        self,
        table: Table,
        radii: list[np.ndarray],
        rows: np.ndarray,
        sources: Sources | None,
        density: float,
    ) -> None:
        self.name = profile_column(table)
        unit = u.one if sources else SURFACE_DENSITY
        values, errors = (_values(table, self.name + end, unit) for end in ("", "_err"))
        rows = np.flatnonzero(rows & np.isfinite(values + errors))
        if np.any(errors[rows] <= 0):
            raise InputError(f"every {self.name}_err must be above zero")
        covariance = np.diag(errors[rows] ** 2)
        if "covariance" in table.colnames:
            if table["covariance"].shape != (len(table),) * 2:
                raise InputError(
                    "the column covariance must be a square matrix; pass the whole "
                    "profile, and choose its rows with r_min and r_max"
                )
            covariance = _values(table, "covariance", unit**2)[np.ix_(rows, rows)]
        try:
            self._whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        except np.linalg.LinAlgError as error:
            raise InputError(
                "the covariance is not positive definite; a jackknife needs more "
                "patches than annuli"
            ) from error
        self.e, self._table = self._whiten @ values[rows], QTable(table[rows])
        if "covariance" in table.colnames:
            self._table["covariance"] = self._table["covariance"][:, rows]
        self._nodes, self._weights = _quadrature(*(radius[rows] for radius in radii))
        self._strong = bool(lower_meta(table).get("strong", False))
        self._density, self._sources = density, sources
        self._factor = np.ones(len(rows))
        if sources is None and "sigma_crit" in table.colnames:
            self._factor = _values(table, "sigma_crit", unit)[rows]
            self._sources = Sources(
                1 / self._factor[:, None, None], np.ones(1), density
            )

    def predict(self, halo: Halo) -> tuple[np.ndarray, np.ndarray]:
        """Return ``f``, and the response that multiplies it."""
        return self._whiten @ self._model(halo), np.ones(len(self.e))

    def scatter(self, scores: np.ndarray) -> np.ndarray | None:
        """Return `None`, since the errors are known and need no estimate."""
        return None

    def compare(self, halo: Halo) -> QTable:
        """Return the rows that were fitted, with the halo's values."""
        table = self._table.copy()
        unit = SURFACE_DENSITY if self.name == "delta_sigma" else 1
        table["model"] = self._model(halo) * unit
        return table

    def _model(self, halo: Halo) -> np.ndarray:
        if self._sources is None:
            values = surface_densities(self._nodes, *halo[:2], self._density)[1]
        else:
            values = self._sources.signal(self._nodes, halo, self._strong)
        mean = (values * self._weights).sum(1)
        if self._strong and self._sources is not None:
            mean = mean * np.nan_to_num(from_distortion(mean)[0], nan=2.0)
        return mean * self._factor


def profile_column(table: Table) -> str:
    """Return the name of the values in a profile, or nothing if it is not one."""
    names = getattr(table, "colnames", ())
    name = next((n for n in ("g_t", "gt", "delta_sigma") if n in names), "")
    if "r11" in names or not name:
        return ""
    if missing := [n for n in ("radius", f"{name}_err") if n not in names]:
        raise InputError(f"the profile has no column {', '.join(missing)}")
    return name


def _values(table: Table, name: str, unit: u.UnitBase) -> np.ndarray:
    given = table[name].unit or u.one
    if not given.is_equivalent(unit):
        raise InputError(
            f"the column {name} must be in a unit like '{unit}', not '{given}'"
        )
    return as_floats(table[name]) * given.to(unit)


def _quadrature(
    radius: np.ndarray, *edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return radii and weights that average over each annulus, or just its radius.

    The sources may cover only part of an annulus. Their density is taken to be the
    power of the radius that gives their mean radius.
    """
    if not edges or not np.all(
        (edges[0] < radius) & (radius < edges[1]) & np.isfinite(edges[1])
    ):
        return radius[:, None], np.ones((len(radius), 1))
    nodes = edges[0][:, None] + np.outer(edges[1] - edges[0], (_NODES + 1) / 2)
    log, power = np.log(nodes / radius[:, None]), np.zeros((len(radius), 1))
    for step in 32 / 2.0 ** np.arange(30):
        weights = _NODE_WEIGHTS * np.exp(power * log)
        weights /= weights.sum(1, keepdims=True)
        mean = (weights * nodes).sum(1, keepdims=True)
        power += step * np.sign(radius[:, None] - mean)
    return nodes * radius[:, None] / mean, weights

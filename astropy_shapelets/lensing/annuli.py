"""Sum sources in annuli, about one centre or many, with their covariance."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import QTable, Table
from scipy import sparse

from ..errors import InputError
from ..validation import whole_number
from .dataset import Discs, ShearSource, measured_parts
from .positions import sky_columns, sky_offsets, unit_vectors
from .sums import Shears, Sums, solve_totals, sum_by
from .terms import ShearTerms

#: More annuli than this are a slip, such as radii given for a count.
MAX_ANNULI = 10_000
# The products behind a covariance grow as the square: these take 12 MB.
_MAX_ANNULI_WITH_COVARIANCE = 200
# Pairs of a lens and a source that are worked on together; they take about 150 MB.
_PAIRS_AT_ONCE = 400_000


class Annuli:
    """The sums of sources in tangential axes, in each annulus.

    The covariance, if asked for, is that of the sources' own noise. Given ``patches``,
    it comes instead from the scatter among that many patches of lenses.
    """

    def __init__(
        self,
        edges: np.ndarray,
        *,
        covariance: bool = False,
        patches: int = 0,
        unit_response: bool = False,
    ) -> None:
        self.edges, count = edges, len(edges) - 1
        if (covariance or patches) and count > _MAX_ANNULI_WITH_COVARIANCE:
            raise InputError(
                f"a covariance is limited to {_MAX_ANNULI_WITH_COVARIANCE} annuli"
            )
        self.sums = Sums(count, unit_response=unit_response)
        self._radii = np.zeros((2, count))
        self._by_patch = np.zeros((patches, 6 * count)) if patches else None
        self._products = np.zeros((6 * count,) * 2) if covariance else None

    def index(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that lie in an annulus, and in which."""
        annulus = np.searchsorted(self.edges, radius, side="right") - 1
        rows = np.flatnonzero((annulus >= 0) & (annulus < len(self.edges) - 1))
        return rows, annulus[rows]

    def add(
        self,
        terms: ShearTerms,
        radius: np.ndarray,
        *,
        weight: np.ndarray | float = 1.0,
        patch: np.ndarray | None = None,
    ) -> None:
        """Add measured sources. ``weight`` counts towards the mean radius only."""
        rows, annulus = self.index(radius)
        if not len(rows):
            return
        terms, count = terms.take(rows), len(self.edges) - 1
        self.sums.add(terms, annulus)
        weights = np.broadcast_to(weight, radius.shape)[rows]
        self._radii += sum_by(
            annulus, np.array([weights * radius[rows], weights]), count
        )
        if self._by_patch is None and self._products is None:
            return
        vectors = self.sums.expanded(self.sums.vectors(terms)).T.ravel()
        slots = (6 * annulus[:, None] + np.arange(6)).ravel()
        if self._by_patch is not None and patch is not None:
            places = np.repeat(patch[rows], 6), slots
            self._by_patch += sparse.coo_array((vectors, places), self._by_patch.shape)
        elif self._products is not None:
            group = np.unique(terms.cluster, return_inverse=True)[1]
            shape = group.max() + 1, 6 * count
            groups = sparse.csr_array((vectors, (np.repeat(group, 6), slots)), shape)
            self._products += (groups.T @ groups).toarray()

    def solve(self, strong: bool) -> tuple[Shears, np.ndarray | None]:
        """Return the shears, and the correlation matrix of the tangential ones."""
        shears = self.sums.solve(strong)
        if self._by_patch is None and self._products is None:
            return shears, None
        good, count = np.isfinite(shears.g[:, 0]), len(shears.g)
        gradient = np.zeros((count, 2, 6))
        totals = self.sums.expanded(self.sums.totals).T[good]
        gradient[good] = solve_totals(totals, strong and not self.sums.unit_response)[1]
        if self._by_patch is not None:
            patches = self._by_patch.reshape(-1, count, 6)
            effect = np.einsum("aik,pak->pai", gradient, patches)
            # The jackknife, to first order and for patches of unequal weight: a patch
            # pulls the mean towards itself, which hides part of its variance.
            weight = patches[..., 2] + patches[..., 5]
            rest = 1 - weight[:, good] / weight[:, good].sum(0)
            with np.errstate(divide="ignore", invalid="ignore"):
                effect[:, good] /= np.sqrt(rest.clip(min=0))[..., None]
            error = np.sqrt((effect[:, good] ** 2).sum(0))
            shears.error[good] = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
            tangential = np.nan_to_num(effect[..., 0], posinf=0, neginf=0)
            matrix = tangential.T @ tangential
        elif self._products is not None:
            products = np.reshape(self._products, (count, 6, count, 6))
            matrix = np.einsum(
                "ak,akbl,bl->ab", gradient[:, 0], products, gradient[:, 0]
            )
        sigma = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf))
        correlation = matrix / np.outer(sigma, sigma)
        np.fill_diagonal(correlation, 1)
        return shears, correlation

    def table(
        self,
        names: tuple[str, str, str],
        shears: Shears,
        correlation: np.ndarray | None,
        unit: u.UnitBase | int,
    ) -> QTable:
        """Return the profile, given the names of the two values and of the count."""
        with np.errstate(invalid="ignore"):
            middle = self._radii[0] / self._radii[1]
        radii = {"r_min": self.edges[:-1], "r_max": self.edges[1:], "radius": middle}
        profile = QTable({name: values * unit for name, values in radii.items()})
        profile[names[0]], profile[names[1]] = shears.g.T
        profile[f"{names[0]}_err"], profile[f"{names[1]}_err"] = shears.error.T
        profile[names[2]] = shears.n_sources
        if correlation is not None:
            sigma = shears.error[:, 0]
            known = np.where(np.isfinite(sigma), sigma, 0)
            covariance = correlation * known[:, None] * known
            covariance[np.diag_indices(len(sigma))] = sigma**2
            profile["covariance"] = covariance
        return profile


def checked_edges(bins: object) -> np.ndarray:
    """Return the edges of annuli as plain numbers, or refuse them."""
    edges = np.array(bins, dtype=float)
    if not (
        edges.ndim == 1
        and 2 <= len(edges) <= MAX_ANNULI + 1
        and edges[0] >= 0
        and np.all(np.diff(edges) > 0)
    ):
        raise InputError(
            f"bins must be a count, or 2 to {MAX_ANNULI + 1} rising radii, not {bins}"
        )
    return edges


def tangential(
    terms: ShearTerms, offset: np.ndarray, turn: np.ndarray | float
) -> ShearTerms:
    """Turn sources so that e1 is tangential, given what `sky_offsets` returns."""
    return terms.turned(np.pi / 2 - np.angle(offset) + turn)


class Pairs(NamedTuple):
    """Sources about lenses: ``row`` of ``part``, tangential terms, radians apart."""

    part: Table
    row: np.ndarray
    lens: np.ndarray
    terms: ShearTerms
    radius: np.ndarray


def find_pairs(
    table: ShearSource, lenses: Discs, columns: Collection[str] = ()
) -> Iterator[Pairs]:
    """Yield every measured source in each lens's disc, with all its pairs together."""
    from scipy.spatial import KDTree

    lens_ra, lens_dec, reach = np.broadcast_arrays(*np.atleast_1d(*lenses))
    centres = unit_vectors(lens_ra, lens_dec)
    chords = 2 * np.sin(np.minimum(reach, np.pi) / 2)
    for part, terms in measured_parts(table, columns, near=lenses):
        ra, dec = sky_columns(part)
        points = unit_vectors(ra, dec)
        rows = np.flatnonzero(terms.measured & np.isfinite(ra + dec))
        # Sorted so that halving a batch parts no more than one cluster.
        pending = [rows[np.argsort(terms.cluster[rows], kind="stable")]]
        while pending:
            if not len(rows := pending.pop()):
                continue
            tree = KDTree(points[rows], balanced_tree=False)
            counts = tree.query_ball_point(centres, chords, return_length=True)
            if counts.sum() > _PAIRS_AT_ONCE and len(rows) > 1:
                pending += np.array_split(rows, counts.sum() // _PAIRS_AT_ONCE + 1)
            elif len(near := np.flatnonzero(counts)):
                found = tree.query_ball_point(
                    centres[near], chords[near], return_sorted=False
                )
                row, lens = rows[np.concatenate(found)], np.repeat(near, counts[near])
                centre = lens_ra[lens], lens_dec[lens]
                offset, turn = sky_offsets(ra[row], dec[row], centre)
                turned = tangential(terms.take(row), offset, turn)
                yield Pairs(part, row, lens, turned, abs(offset))


def assign_patches(lenses: Discs, count: object) -> np.ndarray:
    """Divide lenses into compact patches of the sky, with equal numbers in each."""
    points = unit_vectors(lenses.ra, lenses.dec)
    patch = np.zeros(len(points), int)
    if len(points) < 2:
        raise InputError("patches divide the lenses, so they need many centres")
    pending = [
        (np.arange(len(points)), 0, whole_number("patches", count, 2, len(points)))
    ]
    while pending:
        rows, first, many = pending.pop()
        patch[rows] = first
        if many > 1:
            rows = rows[np.argsort(points[rows, points[rows].std(0).argmax()])]
            half = many // 2
            cut = len(rows) * half // many
            pending += [
                (rows[:cut], first, half),
                (rows[cut:], first + half, many - half),
            ]
    return patch

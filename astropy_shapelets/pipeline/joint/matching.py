"""Match the bright sources of exposures that overlap, though their WCS may be off."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import pdtrc

from ...imaging.warps import Warp
from .inspection import Inspection

# In the frame's pixels: the largest error of a WCS that is looked for, and the scatter
# that its rotation and scale may leave.
_SEARCH, _TOLERANCE = 40.0, 2.0
# Each exposure is tied to those that it overlaps most: so many in its own band, and so
# many in others. More would add little but time.
_PARTNERS = (5, 2)
# Chance gives as good a match this seldom.
_CHANCE = 1e-3
# Two exposures contradict each other if of so many sources under this share match.
# Colours and cosmic rays never hide so many.
_FEWEST_TO_JUDGE, _LEAST_SHARE = 10, 0.25
# A source of this S/N cannot be missing from an exposure's list by chance.
_UNMISSABLE = 40.0


class Link(NamedTuple):
    """Two exposures, and the rows of their `Marks` that are the same sources."""

    first: int
    second: int
    first_rows: np.ndarray
    second_rows: np.ndarray


def link_exposures(
    found: Sequence[Inspection], warps: Sequence[Warp]
) -> tuple[list[Link], set[int]]:
    """Return the links, and the exposures whose sources contradict the others'."""
    places = [w.to_frame(f.marks.position) for f, w in zip(found, warps, strict=True)]
    links, conflicts = [], []
    for a, b in _choose_pairs(found, warps):
        rows_a, rows_b = (
            np.flatnonzero(warps[j].holds(places[i], -_SEARCH * warps[j].zoom))
            for i, j in ((a, b), (b, a))
        )
        i, j = _match(places[a][rows_a], places[b][rows_b])
        expected = max(
            min(warps[b].holds(places[a]).sum(), warps[a].holds(places[b]).sum()),
            _unmissable(found[a], found[b], warps[b].holds(places[a])),
            _unmissable(found[b], found[a], warps[a].holds(places[b])),
        )
        if expected >= _FEWEST_TO_JUDGE and len(i) < _LEAST_SHARE * expected:
            conflicts.append((a, b))
        elif len(i):
            links.append(Link(a, b, rows_a[i], rows_b[j]))
    group = group_linked(len(found), [link[:2] for link in links])
    # Of two groups that disagree the larger is believed, and then the one with sources.
    rank = np.bincount(group) * 1e9 + np.bincount(group, [len(p) for p in places])
    losers = {
        group[a] if rank[group[a]] < rank[group[b]] else group[b]
        for a, b in conflicts
        if group[a] != group[b]
    }
    return links, set(np.flatnonzero(np.isin(group, list(losers))).tolist())


def group_linked(count: int, pairs: Sequence[Sequence[int]]) -> np.ndarray:
    """Return a number for each item, the same for all that a chain of pairs joins."""
    ends = np.reshape(np.array(pairs, int), (-1, 2)).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    return connected_components(graph, directed=False)[1]


def _choose_pairs(
    found: Sequence[Inspection], warps: Sequence[Warp]
) -> list[tuple[int, int]]:
    low, high = np.transpose([warp.bounds for warp in warps], (1, 0, 2))
    bands, pairs = np.array([str(each.band) for each in found]), set()
    for a in range(len(found)):
        sides = np.minimum(high, high[a]) - np.maximum(low, low[a])
        area = sides.clip(0).prod(1) * (np.arange(len(found)) != a)
        for kind, most in zip(
            (bands == bands[a], bands != bands[a]), _PARTNERS, strict=True
        ):
            (others,) = np.nonzero(area * kind)
            others = others[np.argsort(-area[others], kind="stable")]
            # Spread over all the larger overlaps, so that a deep stack is one group.
            others = others[area[others] > area[others].max(initial=0) / 10]
            for b in others[
                np.linspace(0, len(others) - 1, min(most, len(others)), dtype=int)
            ]:
                pairs.add((min(a, int(b)), max(a, int(b))))
    return sorted(pairs)


def _unmissable(seen: Inspection, other: Inspection, inside: np.ndarray) -> int:
    """Count the stars of one exposure that the other is deep enough to show."""
    if seen.band != other.band or seen.zero_point is None or other.zero_point is None:
        return 0
    flux = seen.marks.flux * 10 ** (0.4 * (other.zero_point - seen.zero_point))
    # A matched filter gathers the noise of about twice the FWHM squared in pixels.
    sigma = other.sigma * 2 * other.falloff.fwhm
    return int(np.sum(inside & seen.marks.is_star & (flux > _UNMISSABLE * sigma)))


def _match(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that one offset, and then a slight linear map, bring together."""
    nothing = np.empty(0, int), np.empty(0, int)
    if not len(first) or not len(second):
        return nothing
    tree = KDTree(second)
    near = KDTree(first).sparse_distance_matrix(tree, _SEARCH, output_type="ndarray")
    if not len(near):
        return nothing
    i, j = near["i"], near["j"]
    offsets = second[j] - first[i]
    votes = KDTree(offsets).query_ball_point(offsets, _TOLERANCE, return_length=True)
    best = np.lexsort((near["v"], -votes))[0]
    usual = (len(offsets) - votes[best] + 1) * (_TOLERANCE / _SEARCH) ** 2
    # No offset at all needs no search, and so less evidence.
    tries = 1 if near["v"][best] < _TOLERANCE else len(offsets) / usual
    if pdtrc(votes[best] - 1, usual) * tries > _CHANCE:
        return nothing
    agree = np.linalg.norm(offsets - offsets[best], axis=1) < _TOLERANCE
    i, j = i[agree], j[agree]
    for _ in range(3):
        design = np.column_stack([np.ones(len(first)), first - first[i].mean(0)])
        design = design[:, : 3 if len(i) >= _FEWEST_TO_JUDGE else 1]
        moved = first + design @ np.linalg.lstsq(design[i], second[j] - first[i])[0]
        distance, nearest = tree.query(moved)
        if not (distance < _TOLERANCE).any():
            break
        (i,) = np.nonzero(distance < _TOLERANCE)
        j = nearest[i]
    return i, j

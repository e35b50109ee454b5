"""Bring exposures to one astrometry and one flux scale, by the sources they share.

An error in either would blur or reshape the sum, just as a wrong PSF does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import spsolve

from ...errors import warn
from ...imaging.statistics import robust_sigma
from ...imaging.warps import Warp
from .inspection import Inspection, Marks
from .matching import Link, group_linked

# In sigmas. A smaller difference is left to the WCS or the zero point; a larger
# residual is a blend, a variable or a star that has moved.
_SIGNIFICANT, _CLIP = 3.0, 4.0
# Each term of a correction must lower chi-squared by this, and have so many sources.
_TERM_COST, _SOURCES_PER_TERM = 6.0, 3
# Each pass corrects every exposure against its partners' last positions.
_PASSES = 2
# Stars' fluxes scatter by this beyond their noise, and galaxies' by the second, since
# the exposures measure them in different apertures.
_STAR_SCATTER, _GALAXY_SCATTER = 0.005, 0.06
# Stars' fluxes that scatter by more than this were not taken through one filter.
_OTHER_FILTER, _FEWEST_TO_TELL = 0.12, 10
# In the natural log. So far from its zero point, an exposure is worth a mention.
_CLOUD = 0.2


class Photometry(NamedTuple):
    """The factor that puts each exposure in its band's units, and their zero points.

    ``norms`` gives a typical source the same flux in every band.
    """

    scales: np.ndarray
    zero_points: list[float | None]
    norms: np.ndarray


def align(
    marks: Sequence[Marks], warps: Sequence[Warp], links: Sequence[Link]
) -> list[Warp]:
    """Return the warps, corrected as far as the sources prove that they need it."""
    places = [w.to_frame(m.position) for m, w in zip(marks, warps, strict=True)]
    errors = [m.position_err / w.zoom for m, w in zip(marks, warps, strict=True)]
    steps = [
        _robust_mean(places[b][j] - places[a][i], np.hypot(errors[a][i], errors[b][j]))
        for a, b, i, j in links
    ]
    pairs = [link[:2] for link in links]
    shifts, group = (
        _solve_differences(len(warps), pairs, steps, 2),
        group_linked(len(warps), pairs),
    )
    for number in np.unique(group):
        # Most of the exposures are taken to be right; of two, the first.
        own = shifts[group == number]
        shifts[group == number] -= own[0] if len(own) < 3 else np.median(own, axis=0)
    aligned = [
        warp.corrected(warp.anchor[None], (warp.matrix @ shift)[None], 0)
        for warp, shift in zip(warps, shifts, strict=True)
    ]
    places = [place - shift for place, shift in zip(places, shifts, strict=True)]
    partners: list[list[Link]] = [[] for _ in warps]
    for a, b, i, j in links:
        partners[a].append(Link(a, b, i, j))
        partners[b].append(Link(b, a, j, i))
    for n in list(range(len(warps)))[::-1] * _PASSES:
        if partners[n]:
            rows = np.concatenate([link.first_rows for link in partners[n]])
            there = np.concatenate([places[b][j] for _, b, _, j in partners[n]])
            others = np.concatenate([errors[b][j] for _, b, _, j in partners[n]])
            # A source that several partners share still has only its own noise once.
            error = np.hypot(errors[n][rows] * np.bincount(rows)[rows] ** 0.5, others)
            aligned[n] = _refit(
                warps[n], there, marks[n].position[rows], error, len(set(rows))
            )
            places[n] = aligned[n].to_frame(marks[n].position)
    return aligned


def _refit(
    warp: Warp, places: np.ndarray, pixels: np.ndarray, error: np.ndarray, count: int
) -> Warp:
    """Return the simplest correction of a warp that takes the places to the pixels."""
    offsets, sigma = pixels - warp.to_pixels(places), error * warp.zoom
    models, terms = [warp], [0]
    for degree, size in enumerate((1, 3, 6, 10)):
        if degree and count < _SOURCES_PER_TERM * size:
            break
        weight = sigma**-2.0
        for _ in range(3):
            model = warp.corrected(places, offsets, degree, weight)
            pulls = (pixels - model.to_pixels(places)) / sigma[:, None]
            scale = max(robust_sigma(pulls), 1)
            weight = sigma**-2.0 / (1 + np.square(pulls / scale / 2).sum(1) ** 2 / 4)
        models.append(model)
        terms.append(2 * size)
    costs = [
        np.square((pixels - m.to_pixels(places)) / (scale * sigma[:, None]))
        .sum(1)
        .clip(0, _CLIP**2)
        .sum()
        + _TERM_COST * n
        for m, n in zip(models, terms, strict=True)
    ]
    return models[np.argmin(costs)]


def match_fluxes(
    found: Sequence[Inspection],
    names: Sequence[str],
    band: np.ndarray,
    links: Sequence[Link],
) -> Photometry:
    """Scale each band's exposures to one another, starting from any zero points."""
    zero_points, start = [], np.zeros(len(found))
    stated = np.array([each.zero_point for each in found], float)
    for number in range(band.max() + 1):
        known = stated[(band == number) & np.isfinite(stated)]
        zero_points.append(float(known[0]) if len(known) else None)
        start[band == number] = np.nan_to_num(known[:1].sum() - stated[band == number])
    start *= 0.4 * np.log(10)
    within = [link for link in links if band[link.first] == band[link.second]]
    pairs = [link[:2] for link in within]
    steps = [_flux_step(found, names, start, link) for link in within]
    extra = _solve_differences(len(found), pairs, steps, 1)[:, 0]
    group = group_linked(len(found), pairs)
    for number in np.unique(group):
        (own,) = np.nonzero(group == number)
        known = extra[own][np.isfinite(stated[own])]
        # Clouds only dim, so of two zero points the clearer sky's is believed.
        extra[own] -= (
            np.quantile(known, 0.5, method="lower") if len(known) else extra[own[0]]
        )
        if not len(known) and zero_points[band[own[0]]] is not None:
            warn(
                f"{names[own[0]]} has no zero point, and shares no stars with an "
                "exposure that has; its fluxes may be on another scale"
            )
    for n in np.flatnonzero(np.isfinite(stated) & (np.abs(extra) > _CLOUD)).tolist():
        warn(
            f"{names[n]}: its stars are {np.exp(-extra[n]):.2f} times as bright as its "
            "zero point says, so it was rescaled to the other exposures"
        )
    scales = np.exp(start + extra)
    return Photometry(scales, zero_points, _band_norms(found, band, scales, links))


def _flux_step(
    found: Sequence[Inspection], names: Sequence[str], start: np.ndarray, link: Link
) -> tuple[np.ndarray, float]:
    """Return how much more the second exposure must be scaled up than the first."""
    a, b, i, j = link
    first, second = found[a].marks, found[b].marks
    ratio = np.log(first.flux[i] / second.flux[j]) + start[a] - start[b]
    stars = first.is_star[i] & second.is_star[j]
    noise = np.hypot(1 / first.snr[i], 1 / second.snr[j])
    error = np.hypot(
        noise * np.where(stars, 1, 2), np.where(stars, _STAR_SCATTER, _GALAXY_SCATTER)
    )
    rows = stars if stars.sum() >= _SOURCES_PER_TERM else slice(None)
    step, step_err = _robust_mean(ratio[rows, None], error[rows])
    left = (ratio - step)[stars & (noise < _OTHER_FILTER / 3)]
    if len(left) >= _FEWEST_TO_TELL and robust_sigma(left) > _OTHER_FILTER:
        warn(
            f"the stars of {names[a]} and {names[b]} differ in flux by "
            f"{robust_sigma(left):.0%} from one to the next. If their filters "
            "differ, name each one's band: colours would otherwise bias the shear"
        )
    if found[a].zero_point is None or found[b].zero_point is None:
        return step, step_err
    # Galaxies' fluxes differ with the seeing all together, so many are no better than
    # one.
    doubt = step_err if rows is stars else max(step_err, _GALAXY_SCATTER / 2)
    return step * (abs(step) > _SIGNIFICANT * doubt), step_err


def _band_norms(
    found: Sequence[Inspection],
    band: np.ndarray,
    scales: np.ndarray,
    links: Sequence[Link],
) -> np.ndarray:
    """Return a factor for each band; with no shared sources, it equalises noise."""
    depth = [each.sigma * each.falloff.fwhm for each in found] * scales
    start = np.array(
        [-np.log(np.median(depth[band == n])) for n in range(band.max() + 1)]
    )
    pairs, steps = [], []
    for a, b, i, j in links:
        if band[a] != band[b]:
            galaxies = ~found[a].marks.is_star[i]
            ratio = (
                found[a].marks.flux[i]
                * scales[a]
                / (found[b].marks.flux[j] * scales[b])
            )
            ratio = ratio[galaxies] if galaxies.sum() >= _FEWEST_TO_TELL else ratio
            step = np.log(np.median(ratio)) + start[band[a]] - start[band[b]]
            pairs.append((band[a], band[b]))
            steps.append((np.array([step]), len(ratio) ** -0.5))
    norms = start + _solve_differences(len(start), pairs, steps, 1)[:, 0]
    return np.exp(norms - norms[0])


def _robust_mean(values: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the weighted mean of the rows that agree, and its error."""
    pulls = (values - np.median(values, axis=0)) / error[:, None]
    scale = max(robust_sigma(pulls), 1)
    weight = (np.abs(pulls).max(1) < _CLIP * scale) / error**2
    return weight @ values / weight.sum(), scale / float(np.sqrt(weight.sum()))


def _solve_differences(
    count: int,
    pairs: Sequence[Sequence[int]],
    steps: Sequence[tuple[np.ndarray, float]],
    size: int,
) -> np.ndarray:
    """Return the smallest rows that best have the given steps between them."""
    if not pairs:
        return np.zeros((count, size))
    root = 1 / np.array([error for _, error in steps])
    rows = np.arange(len(pairs)).repeat(2)
    design = coo_array(
        (np.outer(root, [-1, 1]).ravel(), (rows, np.ravel(pairs))), (len(pairs), count)
    )
    normal = design.T @ design + 1e-8 * root.min() ** 2 * eye_array(count)
    wanted = design.T @ (np.array([step for step, _ in steps]) * root[:, None])
    return spsolve(normal.tocsc(), wanted).reshape(count, size)

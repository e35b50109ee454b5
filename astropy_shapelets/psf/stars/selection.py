"""Decide which sources are stars fit to define the PSF."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .candidates import Candidates
from .growth import MIN_STARS
from .locus import MIN_RADIUS, MIN_SNR, MOST_ELLIPTICAL, find_locus, measure_softness

# With more of its weight on bad pixels, a star's moments are mostly the filling's.
_MAX_MISSING = 0.35
# Detectors leave their linear range before they saturate.
_LINEAR_RANGE = 0.8
# A neighbour within this many radii, with this share of the star's peak, is a blend.
_BLEND_RADII, _BLEND_PEAK = 4.5, 0.1
# The seeing of one image's parts differs by less than this factor.
_WIDEST_RANGE = 1.6


class Selection(NamedTuple):
    """The verdict on each candidate.

    ``reason`` says why it is not a star of the locus, and is empty if it is one. The
    ``possible`` ones could be stars under some other PSF nearby, and the ``clean``
    ones have no mask, saturation or neighbour to keep them out of a fit.
    """

    reason: np.ndarray
    possible: np.ndarray
    clean: np.ndarray


def too_few_stars(finding: str) -> InputError:
    """Return the error for an image from which no PSF can be built."""
    return InputError(
        f"too few stars to build a PSF: {finding}; supply the PSF instead (--psf FILE, "
        "or read_psf), or use a larger image"
    )


def select_stars(candidates: Candidates) -> Selection:
    """Find the stellar locus, and judge each candidate."""
    shapes = candidates.shapes
    masked = shapes.missing > _MAX_MISSING
    locus = find_locus(shapes, candidates.brink, ~(masked | candidates.lost))
    if locus is None:
        raise too_few_stars(
            f"{np.sum(shapes.snr >= MIN_SNR)} sources have S/N above {MIN_SNR:g}, and "
            f"no {MIN_STARS} or more of them form a stellar locus"
        )
    tests = {
        "masked": masked,
        "saturated": _saturated(candidates, locus.member),
        "faint": shapes.snr < locus.snr_min,
        "blended": candidates.lost | _has_neighbour(candidates, locus.radius),
        "": locus.member,
        "sharp": shapes.radius < np.maximum(0.85 * locus.radius, MIN_RADIUS),
        "extended": ~(shapes.radius < locus.radius),
    }
    reason = np.select(list(tests.values()), list(tests), "outlier")
    if (count := np.sum(reason == "")) < MIN_STARS:
        raise too_few_stars(
            f"{count} of the {locus.member.sum()} stars are neither saturated nor "
            f"blended, and {MIN_STARS} are needed"
        )
    sound = ~(masked | tests["saturated"] | candidates.lost)
    with np.errstate(invalid="ignore"):
        ratio = shapes.radius / np.median(shapes.radius[reason == ""])
        possible = sound & (shapes.snr >= MIN_SNR)
        possible &= np.abs(np.log(ratio)) < np.log(_WIDEST_RANGE)
        possible &= np.hypot(*shapes.g.T) < MOST_ELLIPTICAL
        possible &= measure_softness(shapes.radius, candidates.brink) > 1
    return Selection(reason.astype("U9"), possible, sound & ~tests["blended"])


def _saturated(candidates: Candidates, member: np.ndarray) -> np.ndarray:
    """Mark what comes near the level at which the brightest sources are cut flat."""
    peak = candidates.peak
    flat = candidates.flat & (peak > _LINEAR_RANGE * peak[member].max())
    flat &= candidates.shapes.snr > 10 * MIN_SNR
    if not flat.any():
        return flat
    return (peak > _LINEAR_RANGE * np.median(peak[flat])) & (
        candidates.shapes.radius > MIN_RADIUS
    ) | flat


def _has_neighbour(candidates: Candidates, radius: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    center, peak = candidates.shapes.center, candidates.peak
    separate = np.flatnonzero(~candidates.lost)
    reach = _BLEND_RADII * np.median(radius)
    pairs = KDTree(center[separate]).query_pairs(reach, output_type="ndarray")
    star, other = separate[np.concatenate([pairs, pairs[:, ::-1]])].T
    blended = np.zeros(len(peak), bool)
    blended[star[peak[other] > _BLEND_PEAK * peak[star]]] = True
    return blended

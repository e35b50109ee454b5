"""Cut a field into the regions within which its stars show one smooth PSF."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from ...imaging.exposure import Exposure
from ...imaging.regions import CellMap, map_depth
from ...imaging.tiles import Tile
from ..polynomial import Bounds
from ..stars.candidates import Candidates
from ..stars.growth import GALAXY_VOLUME, MIN_STARS, measure_points
from ..stars.selection import Selection
from ..stars.stamps import Shapes
from .groups import Group, Samples, find_groups
from .outline import side_probabilities

#: The errors in log radius and in ellipticity at which a PSF is no longer trusted.
#: For galaxies about its own size they bias the shear by 3% and by 0.01.
TOLERANCE = np.array([0.015, 0.01, 0.01])
#: Noisier sources cannot tell a seam from a compact galaxy, so they form no groups.
MOST_NOISE = 0.027
#: So many of the brightest show any seam that stars can, and are quick to group.
MOST_GROUPED = 400
# More regions than this leave each too few stars; it is no mosaic but a rough PSF.
_MOST_REGIONS = 40
# Chi-squared, of three degrees of freedom, that 99.7% of a region's stars stay under.
_MEMBER = 14.0
# In standard deviations. A source larger than this is more often a galaxy than a star.
_MOST_EXCESS = 2.5
# Even the best star may be a blend or a cosmic ray that mimics the other side.
_LEAST_ODDS = 1e-3


class Partition(NamedTuple):
    """Each cell's region, the cells too near a seam to tell, and each source's region.

    ``owner`` is -1 for all but the stars that can define the PSF where they lie.
    """

    regions: CellMap
    doubtful: CellMap
    owner: np.ndarray


def is_bright(shapes: Shapes) -> np.ndarray:
    """Tell which sources are measured well enough to define a region's PSF."""
    return measure_points(shapes, np.arange(len(shapes.snr)))[1] < MOST_NOISE**2


def partition_field(
    candidates: Candidates, selection: Selection, exposure: Exposure
) -> Partition | None:
    """Return the regions, or `None` if one smooth PSF explains the stars."""
    possible, shapes = selection.possible, candidates.shapes
    points, variance = measure_points(shapes, possible)
    peak, bounds = candidates.peak[possible], Tile.whole(exposure.shape).box
    brightness = peak / peak.max(initial=0)
    samples = Samples(
        shapes.center[possible], points, np.sqrt(variance), brightness, bounds
    )
    fit_to_use = (selection.clean & is_bright(shapes))[possible]
    bright = np.argsort(samples.sigma, kind="stable")[:MOST_GROUPED]
    bright = bright[samples.sigma[bright] < MOST_NOISE]
    groups = find_groups(samples.take(bright))[:_MOST_REGIONS]
    groups = [g for g in groups if fit_to_use[bright[g.rows]].sum() >= MIN_STARS]
    cells = map_depth(exposure) if len(groups) > 1 else None
    while cells is not None and len(groups) > 1:
        found = _outline(samples, groups, cells)
        counts = np.bincount(found.owner[fit_to_use] + 1, minlength=len(groups) + 1)[1:]
        if counts.min() >= MIN_STARS:
            owner = np.full(len(possible), -1)
            owner[possible] = np.where(fit_to_use, found.owner, -1)
            return found._replace(owner=owner)
        del groups[counts.argmin()]
    return None


def _outline(samples: Samples, groups: list[Group], depth: CellMap) -> Partition:
    likelihood, is_like = _compare(samples, groups)
    centres = depth.centres()
    probability = side_probabilities(
        _place(samples.position, samples.bounds, depth),
        likelihood,
        _place(centres, samples.bounds, depth),
    )
    chosen = probability.argmax(1)
    points = np.stack([group.predict(centres)[0] for group in groups], axis=1)
    jump = (points - points[np.arange(len(chosen)), chosen, None]) / TOLERANCE
    harm = np.maximum(np.abs(jump[..., 0]), np.hypot(jump[..., 1], jump[..., 2]))
    regions = depth.holding(chosen.astype(np.uint8))
    # The light of a source in the cell beside a seam is partly from the other side.
    for index in range(len(groups)):
        beside = ndimage.binary_dilation(regions.values == index).ravel()
        probability[beside, index] = probability[beside, index].clip(0.25)
    doubtful = depth.holding((probability * harm).sum(1) > 1)

    owner = regions.at(*samples.position.T).astype(int)
    rows = np.arange(len(owner))
    # Near a seam a star must itself show which side it is on.
    sure = ~doubtful.at(*samples.position.T)
    sure |= likelihood[rows, owner] > 0.95 * likelihood.sum(1)
    return Partition(
        regions, doubtful, np.where(sure & is_like[rows, owner], owner, -1)
    )


def _compare(samples: Samples, groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's likelihood in each region, and if it is like the stars."""
    densities, larger, is_like = [], [], []
    for group in groups:
        expected, variance = group.predict(samples.position, samples.brightness)
        sigma = np.sqrt(variance + samples.sigma**2)
        pulls = (samples.points - expected) / sigma[:, None]
        chi2 = np.square(pulls).sum(1)
        densities.append(np.exp(-chi2 / 2) / (2 * np.pi * sigma**2) ** 1.5)
        # A galaxy is never smaller than the PSF, to within the noise.
        larger.append(ndtr(pulls[:, 0] + 1))
        is_like.append((chi2 < _MEMBER) & (pulls[:, 0] < _MOST_EXCESS))
    # Galaxies outnumber the stars more and more as the noise grows.
    galaxies = (1 + (samples.sigma / MOST_NOISE) ** 2) / GALAXY_VOLUME
    likelihood = np.transpose(densities + galaxies * np.clip(larger, 0.3, 1))
    floor = _LEAST_ODDS * likelihood.max(1, keepdims=True)
    return np.maximum(likelihood, floor), np.transpose(is_like)


def _place(position: np.ndarray, bounds: Bounds, depth: CellMap) -> np.ndarray:
    """Return rows of ``(x, y, depth)`` in the units that the outlines use."""
    limits = np.reshape(bounds, (2, 2))
    scaled = (position - limits.mean(1)) / np.ptp(limits, axis=1).max()
    return np.column_stack([scaled, depth.at(*position.T)])

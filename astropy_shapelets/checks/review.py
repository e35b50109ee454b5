"""Put an image's peaks through every check, and drop what its PSF cannot measure."""

from typing import NamedTuple

import numpy as np

from ..imaging.regions import CellMap
from ..shear.engine.rows import Peaks
from . import nulls
from .correlations import RHO, TAU, check_correlations
from .field import Field
from .psf_error import (
    FIELD_TOLERANCE,
    PSFError,
    check_flux,
    check_mean,
    measure_psf_error,
)
from .stars import Stars, find_stars
from .verdict import Check

# Giving up a smaller share of the sources changes no result enough to mention.
_MOST_LOST = 0.01
# Under a PSF a quarter too narrow, stars have about this size. Larger sources that are
# all alike may as well be galaxies, so they draw a failed check and nothing more.
_LARGEST_STAR = 0.35
# The PSF's ellipticity is taken on a grid with so many cells to a side.
_CELLS = 32
_STAR_CHECKS = ("psf_size", "psf_g1", "psf_g2", "psf_misfit", "star_size_vs_flux")


class Review(NamedTuple):
    """The checks of an image, and its peaks with no weight where the PSF is wrong.

    ``error`` is `None` if no stars were found to judge the PSF by. ``wrong`` is true
    where they took the weight away.
    """

    field: Field
    peaks: Peaks
    checks: list[Check]
    stars: Stars | None = None
    error: PSFError | None = None
    wrong: CellMap | None = None

    @property
    def failures(self) -> list[Check]:
        """The checks that failed."""
        return [check for check in self.checks if not check.passed]

    @property
    def psf_is_wrong(self) -> bool:
        """Whether sources that are surely stars contradict the PSF."""
        stars = self.stars
        return bool(self.faults and stars is not None and _surely_stars(stars))

    @property
    def psf_is_wrong_throughout(self) -> bool:
        """Whether they do so over most of the image."""
        return self.wrong is not None and self.wrong.values.mean() > 0.5

    @property
    def faults(self) -> str:
        """The failed tests of the PSF against the stars, in words."""
        return ", ".join(
            f"{check.name} {check.value:.2g} ({check.where})"
            for check in self.failures
            if check.name in _STAR_CHECKS[:4]
        )

    @property
    def harm(self) -> float:
        """The rms bias that the PSF's error gives, over the most that is tolerated."""
        if self.error is None:
            return np.inf
        mean = np.abs(self.error.mean / FIELD_TOLERANCE).max()
        local = np.sqrt(np.mean(self.error.harm().values ** 2) / _MOST_LOST)
        return float(max(mean, local))

    def psf_bias(self) -> dict[str, float]:
        """Return what the PSF's error adds to the shear's; see `Measurement`."""
        if self.error is None:
            return {}
        kept = self.peaks.take(self.peaks.weight > 0)
        total = np.square(self.error.mean_err)
        if len(kept.x):
            local = [part.at(kept.x, kept.y) for part in self.error.local]
            total += np.average(local, axis=1, weights=kept.weight) ** 2
        # Galaxies are faint, and the PSF's stars about half as bright as the brightest.
        total[0] += sum(
            c.value**2 / 4 for c in self.failures if c.name == "star_size_vs_flux"
        )
        return {"m": float(np.sqrt(total[0])), "c": float(np.sqrt(total[1:].mean()))}


def review_psf(field: Field, peaks: Peaks) -> Review:
    """Check the PSF against the stars."""
    doubtful = field.regions.doubtful
    trusted = peaks.take(~doubtful.at(peaks.x, peaks.y))
    checks = [_check_loss("psf_seams", doubtful, field, peaks)]
    stars = find_stars(trusted, field.shape, field.beta)
    if not len(stars.snr):
        checks += [Check.untested(name, "no bright stars") for name in _STAR_CHECKS]
        return Review(field, peaks, checks)
    error = measure_psf_error(stars, trusted, field.shape)
    harm = error.harm()
    wrong = harm.holding((harm.values > 1) & _surely_stars(stars))
    checks += [*check_mean(error), _check_loss("psf_misfit", wrong, field, trusted)]
    checks.append(check_flux(stars, error))
    peaks = peaks.without_weight(wrong.at(peaks.x, peaks.y))
    return Review(field, peaks, checks, stars, error, wrong)


def add_null_tests(review: Review, beta: float) -> Review:
    """Look for patterns that the shear, and the PSF's errors, should not have.

    ``beta`` is the scale of the review's peaks.
    """
    field, stars, checks = review.field, review.stars, list(review.checks)
    galaxies = nulls.Galaxies.of(review.peaks, beta, field.shape)
    bright = field.saturated
    if stars is None:
        checks += [Check.untested(name, "no bright stars") for name in (*RHO, *TAU)]
    else:
        fields = _star_fields(field, stars)
        checks += check_correlations(stars, fields, galaxies, field.shape)
        bright = np.vstack([bright, stars.position[np.argsort(-stars.snr)]])
    if galaxies is None:
        names = "vs_psf", "vs_pixel_axes", "in_strips", "around_stars"
        checks += [Check.untested(f"shear_{n}", "too few galaxies") for n in names]
    else:
        cells = CellMap.covering(field.shape, _CELLS)
        psf_shear = cells.holding(field.psf_moments(cells.centres())[1])
        checks += [
            nulls.check_leakage(galaxies, psf_shear.at(*galaxies.position.T)),
            nulls.check_pixel_axes(galaxies),
            nulls.check_strips(galaxies, field.origin),
            nulls.check_around_stars(galaxies, bright),
        ]
    return review._replace(checks=checks)


def _surely_stars(stars: Stars) -> bool:
    return bool(np.median(stars.error[:, 0]) < _LARGEST_STAR)


def _check_loss(name: str, area: CellMap, field: Field, peaks: Peaks) -> Check:
    """Test the share of the peaks that lie in an area that is given no weight."""
    lost = np.count_nonzero(area.at(peaks.x, peaks.y)) / max(len(peaks.x), 1)
    where = area.describe(field.shape, field.origin) if lost else ""
    return Check.of(name, lost, _MOST_LOST, where)


def _star_fields(field: Field, stars: Stars) -> dict[str, np.ndarray]:
    """Return the PSF's ellipticity at the stars, and its errors in the usual units."""
    size, shear = field.psf_moments(stars.position)
    error = stars.error * field.beta**2 / size[:, None]
    return {"g": shear, "dg": error[:, 1:] @ [0.5, 0.5j], "q": shear * error[:, 0]}

"""Gather the peaks of all tiles, and share them out among a catalogue's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._typing import WCSLike
from ...imaging.pixels import nearest
from ...imaging.sources import Sources
from ...imaging.wcs import sky_jacobian
from ..axes import sky_axes
from ..flags import ShearFlag
from .peaks import OVERLAP
from .projection import Projection
from .response import ISOTROPY, SHEARS

# A peak belongs to a segment this many pixels away, or to a listed position this many
# betas away.
_SEGMENT_REACH, _POSITION_REACH = 2, 5.0


class Peaks(NamedTuple):
    """All that is measured at each peak, in pixel axes.

    ``terms[peak, component, operator]`` holds `r` and then `e`. For each column that
    can be cut on (S/N, size and the fluxes), ``drift`` holds its operators, and
    ``coupling`` what a weight of unit slope in it adds to the terms. ``moments`` and
    their error are those of `Variables.moments`. ``stretch`` took the pixels to the
    undistorted frame in which all were measured.
    """

    x: np.ndarray
    y: np.ndarray
    snr: np.ndarray
    flags: np.ndarray
    terms: np.ndarray
    moments: np.ndarray
    moments_err: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    drift: np.ndarray
    coupling: np.ndarray
    stretch: np.ndarray

    @classmethod
    def unmeasured(
        cls, found: Projection, n_bands: int, stretch: np.ndarray
    ) -> "Peaks":
        """Return peaks with zeros for every value, and infinite errors."""
        count = len(found.x)
        return cls(
            found.x,
            found.y,
            found.snr,
            found.flags.copy(),
            terms=np.zeros((count, 2, 3)),
            moments=np.zeros((count, 3)),
            moments_err=np.full(count, np.inf),
            flux=np.zeros((count, n_bands)),
            flux_err=np.full((count, n_bands), np.inf),
            drift=np.zeros((count, 2 + n_bands, 3)),
            coupling=np.zeros((count, 2 + n_bands, 2, 3)),
            stretch=np.tile(stretch, (count, 1, 1)),
        )

    @property
    def e(self) -> np.ndarray:
        """The weighted ellipticity, indexed ``[peak, component]``."""
        return self.terms[..., ISOTROPY]

    @property
    def r(self) -> np.ndarray:
        """Its response, indexed ``[peak, component, shear]``."""
        return self.terms[..., SHEARS]

    @property
    def weight(self) -> np.ndarray:
        """Each one's weight in a mean; at minimum variance, the scatter of ``e``."""
        return np.square(self.e).sum(1)

    def take(self, rows: np.ndarray) -> "Peaks":
        """Return some of the peaks."""
        return Peaks(*(column[rows] for column in self))

    def without_weight(self, uncertain: np.ndarray) -> "Peaks":
        """Take the weight from the peaks whose PSF is uncertain, and flag them."""
        return self._replace(
            terms=np.where(uncertain[:, None, None], 0.0, self.terms),
            coupling=np.where(uncertain[:, None, None, None], 0.0, self.coupling),
            flags=self.flags | uncertain * np.int32(ShearFlag.UNCERTAIN_PSF),
        )

    def as_rows(self, wcs: WCSLike | None) -> "Rows":
        """Return one row for each peak, in sky axes if there is a WCS."""
        terms, drift, coupling = self.terms, self.drift, self.coupling
        flags = self.flags
        if wcs is not None:
            jacobian = sky_jacobian(wcs, self.x, self.y) @ np.linalg.inv(self.stretch)
            turn, mix = sky_axes(jacobian)
            terms, drift = turn @ terms @ mix, drift @ mix
            coupling = turn[:, None] @ coupling @ mix[:, None]
            flags = flags | ~np.isfinite(jacobian).all((1, 2)) * ShearFlag.BAD_POSITION
        return Rows(
            self.x,
            self.y,
            self.snr,
            self.moments[:, 0],
            self.flux,
            self.flux_err,
            terms,
            drift,
            coupling,
            flags,
            np.ones(len(flags), int),
        )


class Rows(NamedTuple):
    """The columns of a shear table, for peaks or for sources; see `Peaks`."""

    x: np.ndarray
    y: np.ndarray
    snr: np.ndarray
    size: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    terms: np.ndarray
    drift: np.ndarray
    coupling: np.ndarray
    flags: np.ndarray
    n_peaks: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        """Return some of the rows."""
        return Rows(*(column[rows] for column in self))


def merge_tiles(parts: Sequence[Peaks], depths: Sequence[np.ndarray]) -> Peaks:
    """Join the tiles' peaks in order of y, keeping one of any that two tiles found.

    ``depths`` tells how far inside its own tile each peak lies.
    """
    peaks = Peaks(*map(np.concatenate, zip(*parts, strict=True)))
    depth = np.concatenate(depths)
    tile = np.repeat(np.arange(len(parts)), [len(d) for d in depths])
    (seam,) = np.nonzero(depth < 2 * OVERLAP)
    tree = KDTree(np.c_[peaks.x[seam], peaks.y[seam]])
    first, second = seam[tree.query_pairs(OVERLAP, output_type="ndarray")].T
    shallower = np.where(depth[first] < depth[second], first, second)
    keep = np.delete(np.arange(len(depth)), shallower[tile[first] != tile[second]])
    return peaks.take(keep[np.argsort(peaks.y[keep], kind="stable")])


def find_owners(
    x: np.ndarray, y: np.ndarray, sources: Sources, usable: np.ndarray, beta: float
) -> np.ndarray:
    """Return the row that each peak counts in, or -1."""
    owner = np.full(len(x), -1)
    if sources.segments is not None:
        ix, iy = nearest(x), nearest(y)
        owner = sources.segments(ix, iy)
        (lost,) = np.nonzero(owner < 0)
        dy, dx = np.mgrid[
            -_SEGMENT_REACH : _SEGMENT_REACH + 1, -_SEGMENT_REACH : _SEGMENT_REACH + 1
        ].reshape(2, -1)
        ix, iy = ix[lost, None] + dx, iy[lost, None] + dy
        found = sources.segments(ix, iy)
        distance = np.hypot(ix - x[lost, None], iy - y[lost, None])
        closest = np.where(found < 0, np.inf, distance).argmin(1)
        owner[lost] = found[np.arange(len(lost)), closest]
    elif usable.any():
        tree = KDTree(np.c_[sources.x[usable], sources.y[usable]])
        found = tree.query(np.c_[x, y], distance_upper_bound=_POSITION_REACH * beta)[1]
        owner = np.append(np.flatnonzero(usable), -1)[found]
    return owner


def sum_by_source(
    peaks: Rows, owner: np.ndarray, sources: Sources, flags: np.ndarray
) -> Rows:
    """Sum the peaks of each source; S/N, size and flux are those of its highest.

    ``flags`` holds what is known from the position of each source alone.
    """
    count = len(sources)
    (order,) = np.nonzero(owner >= 0)
    order = order[np.argsort(-peaks.snr[order], kind="stable")]
    peaks, owner = peaks.take(order), owner[order]
    rows, highest = np.unique(owner, return_index=True)
    out = Rows(*(np.zeros((count, *c.shape[1:]), c.dtype) for c in peaks))
    out.flux_err[:] = np.inf
    for column, values in zip(out, peaks.take(highest), strict=True):
        column[rows] = values
    others = np.delete(np.arange(len(owner)), highest)
    np.add.at(out.terms, owner[others], peaks.terms[others])
    # A cut on the highest peak takes or leaves the others with it. They are too far
    # from it to share much of its noise.
    e, drift = peaks.terms[others, None, :, ISOTROPY], out.drift[owner[others]]
    np.add.at(out.coupling, owner[others], e[..., None] * drift[:, :, None])

    flags = np.where(flags & ShearFlag.BAD_POSITION, flags, flags | ShearFlag.NO_PEAK)
    flags[rows] = 0
    np.bitwise_or.at(flags, owner, peaks.flags)
    flags[out.terms.any((1, 2))] &= ShearFlag.FILLED
    n_peaks = np.bincount(owner, minlength=count)
    return out._replace(x=sources.x, y=sources.y, flags=flags, n_peaks=n_peaks)

"""Tell which pixels around a catalogue source belong to something else."""

from typing import Any

import numpy as np

from ..inputs.catalog import Sources
from ..inputs.image import Pixels
from .pixels import Region, robust_sigma

_GROWTH = 2
_SMOOTHING = 1.5
# In sigmas of the smoothed sky: a footprint's edge, and the peak of an unlisted source.
_EDGE, _PEAK = 2.0, 5.0


class Neighbors:
    """Masks from a catalogue's segments or, for a plain table, from the image."""

    def __init__(self, catalog: Any, sources: Sources) -> None:
        self._sources = sources
        # A sliced SourceCatalog still has the segments that its rows no longer name.
        self._segmentation = getattr(catalog, "_segmentation_image", None)

    def mask(self, row: int, region: Region, pixels: Pixels) -> np.ndarray:
        """Return others' pixels, grown a little but never into the source's own."""
        from scipy.ndimage import binary_dilation

        y, x = np.mgrid[region]
        if self._segmentation is not None:
            labels = self._segmentation.data[region]
            own, occupied = labels == self._sources.label[row], labels != 0
        elif self._sources.segments is not None:
            rows = self._sources.segments(x, y)
            own, occupied = rows == row, rows >= 0
        else:
            own, occupied = self._from_light(row, x, y, pixels.data)
        square = np.ones((3, 3), bool)
        return binary_dilation(occupied & ~own, square, _GROWTH) & ~own

    def _from_light(
        self, row: int, x: np.ndarray, y: np.ndarray, image: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find footprints, and share the source's own with the nearest rows in it."""
        from scipy.ndimage import gaussian_filter, label

        smooth = gaussian_filter(image, _SMOOTHING)
        sky = smooth[smooth < 0]
        sigma = robust_sigma(sky) if sky.size else 0.0
        labels = label(smooth > _EDGE * sigma)[0]
        sources = self._sources
        ix, iy = np.rint(sources.x) - x[0, 0], np.rint(sources.y) - y[0, 0]
        inside = (ix >= 0) & (ix < x.shape[1]) & (iy >= 0) & (iy < x.shape[0])
        held = np.zeros(len(sources), int)
        held[inside] = labels[iy[inside].astype(int), ix[inside].astype(int)]
        occupied = np.isin(labels, np.r_[held, labels[smooth > _PEAK * sigma]])
        occupied &= labels > 0
        own = occupied & (labels == held[row])
        if held[row]:
            distance = np.hypot(x - sources.x[row], y - sources.y[row])
            for other in np.flatnonzero(held == held[row]):
                own &= distance <= np.hypot(x - sources.x[other], y - sources.y[other])
        return own, occupied

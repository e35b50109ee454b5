"""Tell which pixels around a catalogue source belong to something else."""

import numpy as np

from ...imaging.exposure import Pixels
from ...imaging.pixels import grow
from ...imaging.sources import Sources
from ...imaging.statistics import robust_sigma
from ...imaging.tiles import Region

# In pixels: the margin around a neighbour, and a smoothing that suits a faint source.
_GROWTH = 2
_SMOOTHING = 1.5
# In sigmas of the smoothed sky: a footprint's edge, and the peak of an unlisted source.
_EDGE, _PEAK = 2.0, 5.0
# An unlisted peak is a neighbour beyond a saddle this far below the source's peak.
_SADDLE = 0.05


class Neighbors:
    """Masks from a catalogue's segments or, for a plain table, from the image."""

    def __init__(self, catalog: object, sources: Sources) -> None:
        self._sources = sources
        # A sliced SourceCatalog still has the segments that its rows no longer name.
        self._segmentation = getattr(catalog, "_segmentation_image", None)

    def split(
        self, row: int, region: Region, pixels: Pixels
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the source's own pixels and the others', which are grown a little."""
        y, x = np.mgrid[region]
        if self._segmentation is not None:
            labels = self._segmentation.data[region]
            own, occupied = labels == self._sources.label[row], labels != 0
        elif self._sources.segments is not None:
            rows = self._sources.segments(x, y)
            own, occupied = rows == row, rows >= 0
        else:
            own, occupied = self._from_light(row, x, y, pixels.data)
        return own, grow(occupied & ~own, _GROWTH) & ~own

    def _from_light(
        self, row: int, x: np.ndarray, y: np.ndarray, image: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find footprints, and split the source's own with any rivals inside it."""
        from scipy.ndimage import gaussian_filter, label

        smooth = gaussian_filter(image, _SMOOTHING)
        sky = smooth[smooth < 0]
        sigma = robust_sigma(sky) if sky.size else 0.0
        labels = label(smooth > _EDGE * sigma)[0]
        places = np.stack([self._sources.y - y[0, 0], self._sources.x - x[0, 0]], 1)
        inside = np.all(
            (places >= -0.5) & (places <= np.subtract(x.shape, 0.5)), axis=1
        )
        here, listed = places[row], places[inside]
        held = np.r_[_value_at(labels, listed), labels[smooth > _PEAK * sigma]]
        occupied = np.isin(labels, held) & (labels > 0)
        own = occupied & (labels == _value_at(labels, here))
        floor = max(_SADDLE * float(_value_at(smooth, here)), _PEAK * sigma)
        rivals = np.r_[listed, _unlisted_peaks(smooth * own, floor, listed)]
        rows, columns = y - y[0, 0], x - x[0, 0]
        distance = np.hypot(rows - here[0], columns - here[1])
        for rival in rivals[_value_at(own, rivals)]:
            own &= distance <= np.hypot(rows - rival[0], columns - rival[1])
        return own, occupied


def _value_at(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the pixels nearest to ``(y, x)`` on a last axis."""
    nearest = np.rint(places).astype(int).clip(0, np.subtract(image.shape, 1))
    return image[nearest[..., 0], nearest[..., 1]]


def _unlisted_peaks(image: np.ndarray, floor: float, listed: np.ndarray) -> np.ndarray:
    """Return ``(y, x)`` of each clear island above ``floor`` that holds no row."""
    from scipy.ndimage import label, maximum_position

    islands = label(image > floor)[0]
    unlisted = np.setdiff1d(islands[image > 2 * floor], _value_at(islands, listed))
    if not unlisted.size:
        return np.empty((0, 2))
    return np.array(maximum_position(image, islands, unlisted))

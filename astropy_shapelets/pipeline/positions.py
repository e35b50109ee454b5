"""Check a supplied catalogue against the image that it is said to describe."""

import numpy as np

from .._typing import CatalogLike
from ..errors import InputError, warn
from ..imaging.sources import Sources, has_pixel_positions
from ..shear.engine.rows import Peaks

# In pixels: wide enough to match across a wrong origin in both axes.
_MATCH_RADIUS = 2.5
# Centroids and peaks differ by less than this; the nearest wrong origin is 0.5 away.
_LEAST_OFFSET = 0.3
# With fewer sources, a poor match could be chance.
_FEWEST_TO_JUDGE = 10


def check_positions(
    sources: Sources,
    peaks: Peaks,
    shape: tuple[int, int],
    catalog: CatalogLike,
    origin: float | None,
) -> None:
    """Compare a catalogue with the image's own peaks.

    A column named ``x`` does not say whether pixels are counted from 0 or 1, but the
    image does. A contradiction stops the run unless ``origin`` settles it.
    """
    from scipy.spatial import KDTree

    xy = np.column_stack([sources.x, sources.y])
    xy = xy[np.all((xy > -1) & (xy < np.array(shape[::-1]) + 1), axis=1)]
    if len(sources) and not len(xy):
        warn("no catalogue source lies on the image; check that they belong together")
    if not len(xy) or not len(peaks.x):
        return
    # Each peak takes its nearest source, as a catalogue may run far deeper.
    found = np.column_stack([peaks.x, peaks.y])
    distance, nearest = KDTree(xy).query(found)
    offsets = (xy[nearest] - found)[distance < _MATCH_RADIUS]
    expected = min(len(xy), len(peaks.x))
    if len(offsets) < expected / 4 and expected >= _FEWEST_TO_JUDGE:
        warn(
            f"only {len(offsets)} of the catalogue's {len(xy)} positions on the image "
            "lie on a source; check that they belong together, and x against y"
        )
    elif len(offsets):
        can_be_origin = has_pixel_positions(catalog)
        _judge_offsets(offsets, can_be_origin, origin)


def _judge_offsets(
    offsets: np.ndarray, can_be_origin: bool, origin: float | None
) -> None:
    shift = np.median(offsets, axis=0)
    scatter = max(1.5 * np.median(np.abs(offsets - shift)), _LEAST_OFFSET / 2)
    error = 1.25 * scatter / np.sqrt(len(offsets))
    if np.abs(shift).max() < _LEAST_OFFSET + 3 * error:
        return
    problem = (
        f"the catalogue's positions are ({shift[0]:+.2f}, {shift[1]:+.2f}) pixels from "
        "the sources in the image"
    )
    step = np.sign(shift[0])
    if not can_be_origin:
        warn(f"{problem}; check the catalogue and the WCS")
    elif origin is None and np.all(np.abs(shift - step) < _LEAST_OFFSET):
        kind, value = ("one", 1) if step > 0 else ("zero", 0)
        raise InputError(
            f"{problem}, so they look {kind}-based; say how pixels are counted with "
            f"--origin {value} (origin={value} in Python)"
        )
    else:
        warn(f"{problem}; check the first pixel's coordinate, which --origin sets")

"""From another program's PSF model, which we can draw, to shapelets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import PathLike, PSFLike
from ...errors import InputError
from ...psf.convert import field_from_planes
from ...psf.model import ShapeletPSF
from ...psf.polynomial import MAX_DEGREE, Bounds
from ...psf.varying import VaryingShapeletPSF
from ...validation import whole_number
from ..files import reading


class Drawing(NamedTuple):
    """A function from zero-based ``(x, y)`` to an image, which has this degree."""

    draw: Callable[[float, float], np.ndarray]
    degree: int
    bounds: Bounds
    oversampling: float = 1.0


def fit_drawing(drawing: Drawing, path: PathLike) -> PSFLike:
    """Express a model in shapelets, from just enough images to fix its polynomial."""
    degree = whole_number(f"the degree of {path}", drawing.degree, 0, MAX_DEGREE)
    steps = (np.arange(degree + 1) + 0.5) / (degree + 1)
    x0, x1, y0, y1 = drawing.bounds
    nodes = np.meshgrid(x0 + (x1 - x0) * steps, y0 + (y1 - y0) * steps)
    x, y = np.reshape(nodes, (2, -1))
    with reading(path):
        planes = np.array(list(map(drawing.draw, x, y)))
    if not (np.isfinite(planes).all() and (planes.sum(axis=(1, 2)) > 0).all()):
        raise InputError(
            f"the PSF in {path} is empty or not finite; make the model again"
        )
    field = field_from_planes(
        planes,
        x,
        y,
        oversampling=(drawing.oversampling,) * 2,
        origin=(planes.shape[2] // 2, planes.shape[1] // 2),
        degree=degree,
        bounds=drawing.bounds,
    )
    return (VaryingShapeletPSF if degree else ShapeletPSF)._from_field(field)


def lanczos(x: np.ndarray, nodes: np.ndarray, order: int) -> np.ndarray:
    """Return, on a last axis, the weight at ``x`` of samples at some whole ``nodes``.

    The Lanczos kernel is scaled so that it leaves a flat image flat.
    """

    def plain(t: np.ndarray) -> np.ndarray:
        return np.where(abs(t) < order, np.sinc(t) * np.sinc(t / order), 0)

    total = plain(x[..., None] % 1 + np.arange(-order, order)).sum(-1, keepdims=True)
    return plain(x[..., None] - nodes) / total

"""Turn any 2-D astropy or photutils model into an image of a PSF."""

from math import ceil, pi, sqrt

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from ...errors import InputError

# The names that models give to their centre.
_CENTRES = (("x_0", "y_0"), ("x_mean", "y_mean"))
# In pixels: the half-width in which the peak is sought, and the most that is sampled.
_SEARCH, _WIDEST = 32, 128
# Wings are followed until they hold this share, or for this many FWHM.
_LOST, _MOST_FWHMS = 2e-4, 20
# Four samples across the FWHM leave even a Moffat profile unaliased.
_PER_FWHM, _MOST_RATE = 4, 8


def sample_model(model: Model) -> tuple[np.ndarray, int]:
    """Return an image centred on a model's peak, and its samples to a pixel.

    As in photutils, the model's value at a pixel's centre is the flux in that pixel.
    """
    name = type(model).__name__
    if (model.n_inputs, model.n_outputs, len(model)) != (2, 1, 1):
        raise InputError(
            f"a {name} cannot be used as the PSF, which must be one model of x and y"
        )
    x, y = _find_peak(model)
    wide = _draw(model, x, y, np.arange(-_WIDEST, _WIDEST + 1))
    if not (np.isfinite(wide).all() and wide.sum() > 0):
        raise InputError(f"the PSF is empty: this {name} has no finite, positive flux")
    offsets = np.abs(np.arange(-_WIDEST, _WIDEST + 1))
    rings = np.bincount(
        np.maximum.outer(offsets, offsets).ravel(), np.abs(wide).ravel()
    )
    beyond = 1 - np.cumsum(rings) / rings.sum()
    if beyond[_WIDEST // 2] > 0.2:
        raise InputError(
            f"a {name} cannot be used as the PSF: it does not fall to zero away from a "
            "peak; leave out any background, and give its width in pixels"
        )
    fwhm = 2 * sqrt(np.sum(wide > wide.max() / 2) / pi)
    if fwhm < _PER_FWHM:
        fine = _draw(model, x, y, np.arange(-32, 33) / _MOST_RATE)
        fwhm = 2 * sqrt(np.sum(fine > fine.max() / 2) / pi) / _MOST_RATE
    rate = min(ceil(_PER_FWHM / fwhm), _MOST_RATE)
    # A Gaussian's tail is followed much further, since deconvolution would show a cut.
    enough = np.argmax(beyond < _LOST) + 2 * fwhm + 1
    half = ceil(min(enough, max(_MOST_FWHMS * fwhm, 16), _WIDEST)) * rate
    return _draw(model, x, y, np.arange(-half, half + 1) / rate), rate


def _draw(model: Model, x: float, y: float, offsets: np.ndarray) -> np.ndarray:
    grids = np.meshgrid(x + offsets, y + offsets)
    units = getattr(model, "input_units", None) or {}
    unit = next((unit for unit in units.values() if unit not in (None, u.one)), None)
    if unit not in (None, u.pix):
        raise InputError(f"the PSF is in {unit}; for an image, give it in pixels")
    values = model(*(grid if unit is None else grid * unit for grid in grids))
    return np.array(values, float)


def _find_peak(model: Model) -> tuple[float, float]:
    """Return the brightest point, whole pixels from a centre that the model names."""
    pairs = [(getattr(model, "x_name", ""), getattr(model, "y_name", "")), *_CENTRES]
    parts = [model, *(getattr(model, "_leaflist", None) or [])]
    named = [
        (float(getattr(part, x).value), float(getattr(part, y).value))
        for part in parts
        for x, y in pairs
        if x in part.param_names and y in part.param_names
    ]
    offsets = np.arange(-_SEARCH, _SEARCH + 1)
    starts = list(dict.fromkeys([*named, (0.0, 0.0)]))
    images = np.nan_to_num([_draw(model, x, y, offsets) for x, y in starts])
    best, row, column = np.unravel_index(images.argmax(), images.shape)
    return starts[best][0] + offsets[column], starts[best][1] + offsets[row]

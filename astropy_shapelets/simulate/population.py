"""Draw the sources of a simulated field, before any lensing."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..validation import positive

__all__ = ["draw_population"]

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator

ZERO_POINT = 33.0
"""The magnitude of a source that gives one electron."""
# A larger image takes over 2 GB for each copy, and more sources an hour to draw.
MAX_SIDE, MAX_SOURCES = 16384, 2_000_000

# Deep i-band counts: dex per magnitude, and galaxies per square arcminute.
_GALAXY_SLOPE, _GALAXIES_TO_25 = 0.31, 46.0
# Away from the Galaxy's plane, the counts of stars rise much more slowly.
_STAR_SLOPE = 0.1
# Most faint galaxies are discs.
_BULGE_SHARE = 0.2
# The shape noise that surveys see, cut off at an axis ratio of 1 to 9.
_SHAPE_SIGMA, _MAX_SHAPE = 0.25, 0.8


def draw_population(
    shape: tuple[int, int],
    *,
    seed: Seed,
    pixel_scale: float = 0.2,
    galaxy_density: float | None = None,
    galaxy_magnitudes: tuple[float, float] = (19.5, 26.0),
    star_density: float = 5.0,
    star_magnitudes: tuple[float, float] = (18.0, 23.5),
    spacing: float | None = None,
    margin: float = 0.0,
) -> Table:
    """Draw galaxies and stars with counts, sizes and shapes like a deep i-band field.

    There are ``46 * 10**(0.31 * (m - 25))`` galaxies brighter than ``m`` per square
    arcminute. Their median half-light radius is 0.5" at magnitude 23 and shrinks by
    0.13 dex per magnitude, with 0.2 dex of scatter. Shapes have a dispersion of 0.25
    per component. One in five has a de Vaucouleurs profile.

    Parameters
    ----------
    shape : (int, int)
        The image's ``(ny, nx)``, at most 16384 on a side.
    seed : int, sequence of int or `~numpy.random.Generator`
        The same seed gives the same table.
    pixel_scale : float
        Arcseconds per pixel.
    galaxy_density : float, optional
        Galaxies per square arcminute, in place of the counts above.
    galaxy_magnitudes, star_magnitudes : (float, float)
        Bright and faint limits. Magnitude 33 is one electron.
    star_density : float
        Stars per square arcminute.
    spacing : float, optional
        Put one source in each cell of a grid of this many pixels, within half a
        pixel of its centre, instead of at random. Stars keep their density and
        galaxies fill the other cells.
    margin : float
        Extend the field by this many pixels beyond each edge; negative leaves an
        empty border.

    Returns
    -------
    population : `~astropy.table.Table`
        ``label``, ``x``, ``y``, ``kind`` ("exponential", "devaucouleurs" or
        "star"), ``mag``, ``flux`` in electrons, ``half_light_radius`` in pixels,
        and the intrinsic shape ``e1``, ``e2``, of modulus ``(a - b) / (a + b)``.

    Examples
    --------
    >>> from astropy_shapelets import draw_population
    >>> population = draw_population((300, 300), seed=1)
    >>> print(len(population), sum(population["kind"] == "star"))
    98 5
    """
    extent = np.array(checked_shape(shape)[::-1]) + 2.0 * margin
    if not (pixel_scale > 0 and np.all(extent > 0)):
        raise InputError(
            f"pixel_scale={pixel_scale} and margin={margin} leave no field; the scale "
            "must be positive and the border under half the image"
        )
    if galaxy_density is None:
        counts = 10 ** (_GALAXY_SLOPE * (np.array(galaxy_magnitudes) - 25))
        galaxy_density = _GALAXIES_TO_25 * abs(counts[1] - counts[0])
    area = extent.prod() * (pixel_scale / 60) ** 2
    n_stars = _count(star_density * area, "star_density")
    rng = np.random.default_rng(seed)
    if spacing is None:
        n_galaxies = _count(galaxy_density * area, "galaxy_density")
        offsets = rng.uniform(-0.5, 0.5, (n_galaxies + n_stars, 2)) * extent
    else:
        offsets = _grid(rng, extent, spacing)
        n_stars = min(n_stars, len(offsets))
        n_galaxies = len(offsets) - n_stars

    mag = _magnitudes(rng, n_galaxies, galaxy_magnitudes, _GALAXY_SLOPE)
    # Clipped, so that no one galaxy needs a huge stamp.
    scatter = rng.normal(size=n_galaxies).clip(-2.5, 2.5)
    radius = 0.5 * 10 ** (0.2 * scatter - 0.13 * (mag - 23)) / pixel_scale
    e = np.pad(draw_shapes(rng, n_galaxies), (0, n_stars))
    bulge = rng.random(n_galaxies) < _BULGE_SHARE
    kind = np.where(bulge, "devaucouleurs", "exponential")
    mag = np.append(mag, _magnitudes(rng, n_stars, star_magnitudes, _STAR_SLOPE))
    return Table(
        {
            "label": np.arange(1, len(mag) + 1),
            "x": offsets[:, 0] + (shape[1] - 1) / 2,
            "y": offsets[:, 1] + (shape[0] - 1) / 2,
            "kind": np.append(kind, np.full(n_stars, "star")),
            "mag": mag,
            "flux": 10 ** (-0.4 * (mag - ZERO_POINT)),
            "half_light_radius": np.pad(radius, (0, n_stars)),
            "e1": e.real,
            "e2": e.imag,
        }
    )


def checked_shape(shape: Sequence[int]) -> tuple[int, int]:
    """Return ``(ny, nx)``, refusing a size that cannot be simulated."""
    if np.shape(shape) != (2,) or not all(
        1 <= side <= MAX_SIDE and side == int(side) for side in shape
    ):
        raise InputError(
            f"shape must be (ny, nx), whole numbers from 1 to {MAX_SIDE}, not {shape}"
        )
    return int(shape[0]), int(shape[1])


def _count(expected: float, name: str) -> int:
    if not 0 <= expected <= MAX_SOURCES:
        raise InputError(
            f"{name} asks for {expected:.3g} sources; choose it to give from 0 to "
            f"{MAX_SOURCES}"
        )
    return round(expected)


def _grid(rng: np.random.Generator, extent: np.ndarray, spacing: float) -> np.ndarray:
    """Return offsets from the image's centre, shuffled and dithered."""
    cells = extent // positive("spacing", spacing, 1, extent.min())
    _count(cells.prod(), "spacing")
    axes = [(np.arange(n) - (n - 1) / 2) * spacing for n in cells]
    centres = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return rng.permutation(centres) + rng.uniform(-0.5, 0.5, centres.shape)


def _magnitudes(
    rng: np.random.Generator, n: int, limits: tuple[float, float], slope: float
) -> np.ndarray:
    bright, faint = 10 ** (slope * np.sort(limits))
    return np.log10(rng.uniform(bright, faint, n)) / slope


def draw_shapes(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw complex ellipticities from a truncated round Gaussian."""
    kept = 1 - np.exp(-0.5 * (_MAX_SHAPE / _SHAPE_SIGMA) ** 2)
    modulus = _SHAPE_SIGMA * np.sqrt(-2 * np.log1p(-kept * rng.random(n)))
    return modulus * np.exp(2j * np.pi * rng.random(n))

"""A whole simulated observation in one call."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS

from ..imaging.wcs import sky_position
from .noise import add_noise
from .population import draw_population
from .render import Shear, render_population
from .seeing import SimulatedPSF

__all__ = ["SimulatedField", "simulate_field"]


@dataclass(frozen=True, eq=False)
class SimulatedField:
    """An image made by `simulate_field`, with the truth behind it.

    Attributes
    ----------
    data : `~numpy.ndarray`
        The noisy image in electrons, with the sky subtracted.
    error : `~numpy.ndarray`
        The true 1-sigma noise of each pixel.
    noiseless : `~numpy.ndarray`
        The image before noise.
    truth : `~astropy.table.Table`
        One row per source; see `draw_population` and `render_population`.
    psf : `SimulatedPSF`
        The true PSF.
    wcs : `~astropy.wcs.WCS` or None
        The WCS, if one was asked for.

    Examples
    --------
    >>> from astropy_shapelets import simulate_field
    >>> field = simulate_field((200, 200), seed=1)
    >>> print(f"{((field.data - field.noiseless) / field.error).std():.1f}")
    1.0
    """

    data: np.ndarray
    error: np.ndarray
    noiseless: np.ndarray
    truth: Table
    psf: SimulatedPSF
    wcs: WCS | None

    def psf_image(self, x: float | None = None, y: float | None = None) -> np.ndarray:
        """Draw the true PSF, pixel included, at a position: by default the centre.

        Parameters
        ----------
        x, y : float, optional
            The position in pixels.

        Returns
        -------
        image : `~numpy.ndarray`
            Square, centred, and with a sum of 1.
        """
        ny, nx = self.data.shape
        return self.psf.image(
            (nx - 1) / 2 if x is None else x, (ny - 1) / 2 if y is None else y
        )


def simulate_field(
    shape: tuple[int, int] = (1024, 1024),
    *,
    seed: int,
    shear: Shear = (0.0, 0.0),
    psf_fwhm: float = 3.5,
    psf_shear: tuple[float, float] = (0.03, -0.02),
    psf_variation: float = 0.0,
    pixel_scale: float = 0.2,
    sky_level: float = 1000.0,
    read_noise: float = 5.0,
    source_noise: bool = True,
    shear_positions: bool = False,
    rotate: bool = False,
    wcs: WCS | bool | None = None,
    **population: Any,
) -> SimulatedField:
    """Simulate a deep ground-based image of lensed galaxies and stars, with GalSim.

    This chains `draw_population`, `render_population` and `add_noise`. Fields with
    the same seed hold the same sources and the same noise, whatever their shear.

    Parameters
    ----------
    shape : (int, int)
        The image's ``(ny, nx)``.
    seed : int
        Fixes the sources and the noise.
    shear : (float, float) or callable
        The reduced shear in pixel axes, or a function of arrays ``(x, y)``.
    psf_fwhm : float
        The Moffat PSF's FWHM in pixels at the image's centre.
    psf_shear : (float, float)
        Its ellipticity ``(g1, g2)`` there.
    psf_variation : float
        From the centre to the edges, the FWHM changes by about this fraction and
        the ellipticity by about this amount, quadratically.
    pixel_scale : float
        Arcseconds per pixel, which sets the galaxies' number and size.
    sky_level, read_noise : float
        In electrons; see `add_noise`.
    source_noise : bool
        Add the sources' own Poisson noise.
    shear_positions, rotate : bool
        See `render_population`.
    wcs : bool or `~astropy.wcs.WCS`, optional
        True gives a tangent projection with north up and east left, so that pixel
        and sky axes agree. Any WCS adds ``ra`` and ``dec`` to the truth table and
        leaves the pixels as they are.
    **population
        Passed to `draw_population`: densities, magnitude ranges, ``spacing`` and
        ``margin``.

    Returns
    -------
    field : `SimulatedField`
        The image and its error, the true PSF and the table of sources.

    Examples
    --------
    >>> from astropy_shapelets import simulate_field
    >>> field = simulate_field((128, 192), seed=1, shear=(0.05, 0))
    >>> field.data.shape, len(field.truth)
    ((128, 192), 26)
    """
    for_sources, for_noise = np.random.SeedSequence(seed).spawn(2)
    sources = draw_population(
        shape, seed=for_sources, pixel_scale=pixel_scale, **population
    )
    psf = SimulatedPSF(psf_fwhm, psf_shear)
    if psf_variation:
        psf = SimulatedPSF(
            partial(_varying_fwhm, psf_fwhm, psf_variation, shape),
            partial(_varying_shear, psf_shear, psf_variation, shape),
        )
    image, truth = render_population(
        sources,
        shape,
        psf=psf,
        shear=shear,
        shear_positions=shear_positions,
        rotate=rotate,
    )
    data, error = add_noise(
        image,
        seed=for_noise,
        sky_level=sky_level,
        read_noise=read_noise,
        source_noise=source_noise,
    )
    if isinstance(wcs, bool):
        wcs = _tangent_wcs(shape, pixel_scale) if wcs else None
    if wcs is not None:
        ra, dec = sky_position(wcs, truth["x"].value, truth["y"].value)
        truth["ra"], truth["dec"] = ra << u.deg, dec << u.deg
    return SimulatedField(data, error, image, truth, psf, wcs)


def _from_centre(shape: tuple[int, int], x: float, y: float) -> tuple[float, float]:
    """Return coordinates that run from -1 to 1 across the image."""
    return (2 * x + 1) / shape[1] - 1, (2 * y + 1) / shape[0] - 1


def _varying_fwhm(
    fwhm: float, amount: float, shape: tuple[int, int], x: float, y: float
) -> float:
    s, t = _from_centre(shape, x, y)
    return fwhm * (1 + amount * (0.5 * s - 0.3 * t + 0.4 * (s * s + t * t)))


def _varying_shear(
    shear: tuple[float, float],
    amount: float,
    shape: tuple[int, int],
    x: float,
    y: float,
) -> tuple[float, float]:
    s, t = _from_centre(shape, x, y)
    return (
        shear[0] + amount * (0.6 * s + 0.4 * (s * s - t * t)),
        shear[1] + amount * (0.6 * t + 0.5 * s * t),
    )


def _tangent_wcs(shape: tuple[int, int], pixel_scale: float) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [150.0, 2.0]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    wcs.wcs.cdelt = [-pixel_scale / 3600, pixel_scale / 3600]
    return wcs

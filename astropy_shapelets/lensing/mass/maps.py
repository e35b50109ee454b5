"""Maps of the projected mass, with their significance and their peaks."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import ndimage

from ..._typing import PathLike
from ..grid import map_hdus, write_hdus

__all__ = ["MassMap"]


@dataclass(frozen=True, eq=False)
class MassMap:
    """What `mass_map` and `aperture_mass` return. Arrays are ``[y, x]``.

    They are NaN where there are too few sources.

    Attributes
    ----------
    kappa_e, kappa_b : `~numpy.ndarray`
        The convergence or the aperture mass, and the null test that lensing leaves
        empty.
    noise : `~numpy.ndarray`
        The rms of either when the sources are turned at random.
    significance : `~numpy.ndarray`
        The E mode, before any correction for the reduced shear, over the noise.
    random_peaks : `~numpy.ndarray`
        The greatest significance in each of some maps of randomly turned sources.
    x_edges, y_edges : `~numpy.ndarray`
        In pixels; or on the sky, arcminutes west and north of the sources' middle.
    wcs : `~astropy.wcs.WCS` or None
        That of the cells, if the map is on the sky.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, mass_map, simulate_field
    >>> field = simulate_field((400, 400), seed=1, spacing=16)
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> result = mass_map(table, smoothing=40)
    >>> print(f"with no lens, noise of {result.noise.mean():.2f} in the convergence")
    with no lens, noise of 0.05 in the convergence
    >>> len(result.peaks(threshold=4))
    0
    >>> result.write("mass.fits")
    """

    kappa_e: np.ndarray
    kappa_b: np.ndarray
    noise: np.ndarray
    significance: np.ndarray
    random_peaks: np.ndarray
    x_edges: np.ndarray
    y_edges: np.ndarray
    wcs: WCS | None

    def peaks(self, threshold: float = 3.0) -> QTable:
        """List the local maxima of the significance, highest first.

        Parameters
        ----------
        threshold : float
            The least significance to list.

        Returns
        -------
        peaks : `~astropy.table.QTable`
            ``x, y`` in the units of the edges, to a fraction of a cell; on the sky,
            ``ra, dec``; ``significance``, ``kappa_e`` and ``kappa_b``; and
            ``false_alarm``, the chance that noise alone makes so high a peak anywhere
            in the map. Its least value is set by the number of random maps.
        """
        padded = np.pad(self.significance, 1, constant_values=np.nan)
        height = np.nan_to_num(padded, nan=-np.inf)
        found = (height == ndimage.maximum_filter(height, 3)) & (padded >= threshold)
        iy, ix = np.nonzero(found)
        order = np.argsort(-height[iy, ix], kind="stable")
        iy, ix = iy[order], ix[order]
        top, place = height[iy, ix], []
        for index, dy, dx in [(ix, 0, 1), (iy, 1, 0)]:
            # The top of a parabola through three cells; at an edge, the cell's middle.
            before, after = padded[iy - dy, ix - dx], padded[iy + dy, ix + dx]
            bend = np.maximum(2 * top - before - after, 1e-12)
            place.append(index - 1 + np.nan_to_num((after - before) / (2 * bend)))
        peaks = QTable()
        for name, cells, e in zip(
            "xy", place, (self.x_edges, self.y_edges), strict=True
        ):
            peaks[name] = e[0] + (cells + 0.5) * (e[1] - e[0])
        if self.wcs is not None:
            peaks["ra"], peaks["dec"] = self.wcs.wcs_pix2world(*place, 0) * u.deg
        peaks["significance"] = top
        peaks["kappa_e"] = self.kappa_e[iy - 1, ix - 1]
        peaks["kappa_b"] = self.kappa_b[iy - 1, ix - 1]
        higher = (self.random_peaks >= top[:, None]).sum(1)
        peaks["false_alarm"] = (higher + 1) / (len(self.random_peaks) + 1)
        return peaks

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a FITS file of the four maps, each with the WCS, and of the peaks.

        Parameters
        ----------
        path : path-like
            The file. Its extensions are KAPPA_E, KAPPA_B, NOISE, SIGNIFICANCE, PEAKS.
        overwrite : bool
            Replace it if it exists.
        """
        names = "kappa_e", "kappa_b", "noise", "significance"
        images = {name: getattr(self, name) for name in names}
        hdus = map_hdus(images, self.wcs, [self.x_edges, self.y_edges])
        hdus.append(fits.BinTableHDU(self.peaks(), name="peaks"))
        write_hdus(hdus, path, overwrite)

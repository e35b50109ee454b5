"""Pick out the sources or the annuli that a halo is fitted to, in Mpc at the lens."""

from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ...errors import InputError, warn
from ..dataset import Discs, ShearSource, measured_parts
from ..mean import solve_shear
from ..positions import (
    Center,
    as_floats,
    is_on_sky,
    locate_pixel,
    pixel_columns,
    read_center,
    require_sky,
    sky_columns,
    sky_offsets,
    whole_table,
)
from ..terms import ShearTerms, check_shear_columns, is_strong
from .data import Catalogue, Profile, Sources, profile_column
from .redshifts import (
    Distances,
    Distribution,
    SourceRedshifts,
    check_column,
    column_redshifts,
    read_distribution,
    read_lens_redshifts,
    sources_in_front,
)

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

# In Mpc. Beyond it, the matter around a cluster adds to the shear of the halo itself.
_DEFAULT_REACH = 3.0
# Fewer cannot give their own error.
_MIN_SOURCES = 20
# In degrees. No one image is wider, and a wider table holds any position by chance.
_WIDEST_IMAGE = 5.0


class Geometry:
    """A lens's distance, and the sources behind it."""

    def __init__(
        self,
        z_lens: float,
        z_source: SourceRedshifts | None,
        cosmology: "FLRW | None",
        pixel_scale: u.Quantity | None,
    ) -> None:
        self.z_lens = float(read_lens_redshifts(z_lens)[0])
        self.distances = Distances(cosmology)
        self.distance = float(self.distances.angular(self.z_lens))
        self.density = self.distances.critical_density(self.z_lens)
        self.column = z_source if isinstance(z_source, str) else None
        self.distribution: Distribution | None = None
        if z_source is not None and self.column is None:
            self.distribution = read_distribution(z_source)
        self.pixel: float | None = None
        if pixel_scale is not None:
            scale = u.Quantity(pixel_scale)
            scale = scale * u.pix if scale.unit.is_equivalent(u.rad / u.pix) else scale
            if not (scale.unit.is_equivalent(u.rad) and scale.isscalar and scale > 0):
                raise InputError(
                    f"pixel_scale must be one positive angle, not {pixel_scale}"
                )
            self.pixel = scale.to_value(u.rad) * self.distance

    def factor(self, name: str, unit: u.UnitBase | None) -> float:
        """Return the Mpc in a unit of angle, of physical length or of pixels."""
        if unit is not None and unit.is_equivalent((u.rad, u.Mpc)):
            return float(unit.to(u.Mpc, 1.0, self.distances.angles(self.z_lens)))
        if unit == u.pix and self.pixel:
            return self.pixel
        raise InputError(
            f"{name} needs a unit of angle or length, such as u.arcmin or u.Mpc; or "
            "u.pix, with pixel_scale"
        )

    def limits(
        self, r_min: u.Quantity | None, r_max: u.Quantity | None, reach: float
    ) -> tuple[float, float]:
        """Return the range of radii in Mpc, which by default ends at ``reach``."""
        limits = [0.0, reach]
        for index, (name, value) in enumerate({"r_min": r_min, "r_max": r_max}.items()):
            if value is not None:
                if np.ndim(value):
                    raise InputError(f"{name} must be one radius, not {value}")
                # Zero alone needs no unit.
                unit = getattr(value, "unit", None if np.asarray(value) else u.Mpc)
                limits[index] = self.factor(name, unit) * getattr(value, "value", 0)
        if not 0 <= limits[0] < limits[1]:
            raise InputError(
                "r_min must be from zero to r_max, but they are {:.3g} and {:.3g} "
                "Mpc".format(*limits)
            )
        return limits[0], limits[1]

    def sources(self) -> Sources:
        """Return the strength of lensing over the one distribution of all sources."""
        if self.distribution is None:
            raise InputError(
                "z_source must be the sources' redshift, or their distribution (z, "
                "weight); for a catalogue it may also name a column"
            )
        strength = self.distances.strength(self.z_lens, self.distribution.z)
        behind, weight = strength > 0, self.distribution.weight
        if not strength @ weight > 0:
            raise sources_in_front(self.z_lens)
        return Sources(strength[behind], weight[behind], self.density)


def gather_profile(
    table: Table, geometry: Geometry, r_min: u.Quantity | None, r_max: u.Quantity | None
) -> Profile:
    """Return the rows of a profile that lie in a range of radii."""
    names = [
        "radius",
        *(["r_min", "r_max"] if {"r_min", "r_max"} <= set(table.colnames) else []),
    ]
    radii = [
        as_floats(table[name])
        * geometry.factor(f"the column {name}", table[name].unit or u.pix)
        for name in names
    ]
    inner, outer = geometry.limits(r_min, r_max, np.inf)
    rows = (radii[0] > 0) & (radii[0] >= inner) & (radii[0] <= outer)
    sources = None if profile_column(table) == "delta_sigma" else geometry.sources()
    profile = Profile(table, radii, rows, sources, geometry.density)
    if not len(profile.e):
        raise InputError("the profile has no row with a value between r_min and r_max")
    return profile


class Field:
    """The sources of a shear table about a centre.

    Attributes
    ----------
    inner : float
        The least radius to fit, in Mpc. Sources within it are still held.
    """

    def __init__(
        self,
        table: ShearSource,
        center: Center | None,
        geometry: Geometry,
        r_min: u.Quantity | None,
        r_max: u.Quantity | None,
    ) -> None:
        check_shear_columns(table)
        self._geometry = geometry
        self._centre = self._read_centre(table, center)
        self._on_sky = is_on_sky(table)
        self.inner, self._outer = geometry.limits(r_min, r_max, _DEFAULT_REACH)
        if geometry.column is not None:
            check_column(table, geometry.column)
        sources = None if geometry.column else geometry.sources()
        terms, position, self._z = self._read(table)
        self._check_centre(position, meant=r_max is not None)
        if sources is None:
            strength = geometry.distances.strength(geometry.z_lens, self._z)
            if not (behind := strength > 0).any():
                raise sources_in_front(geometry.z_lens)
            terms, position, self._z = (
                terms.take(behind),
                position[behind],
                self._z[behind],
            )
            sources = Sources(strength[behind, None], np.ones(1), geometry.density)
        self._all = Catalogue(terms, position, sources)

    def around(self, place: complex) -> Catalogue:
        """Return the sources that are not too near a centre, given in Mpc."""
        chosen = self._all.take(abs(self._all.position - place) >= self.inner)
        if (count := len(chosen.position)) < _MIN_SOURCES:
            raise InputError(
                f"only {count} lensed sources lie from {self.inner:.3g} to "
                f"{self._outer:.3g} Mpc from the centre; a mass needs {_MIN_SOURCES}"
            )
        if np.isnan(solve_shear(chosen.terms._replace(strong=False)).g1):
            raise InputError(
                f"the {count} sources about the centre have no significant response to "
                "shear; more resolved galaxies are needed"
            )
        return chosen

    def redshifts(self) -> Distribution | None:
        """Return the distribution that was given, or that of the lensed sources."""
        if self._geometry.column is None:
            return self._geometry.distribution
        rows = abs(self._all.position) >= self.inner
        return read_distribution((self._z[rows], self._all.terms.response[rows]))

    def locate(self, place: complex) -> SkyCoord | tuple[float, float]:
        """Return a place in Mpc from the centre as a sky position, or as pixels."""
        if not self._on_sky:
            pixels = complex(*self._centre) + place / self._geometry.factor("", u.pix)
            return pixels.real, pixels.imag
        return SkyCoord(*self._centre, unit="rad").directional_offset_by(
            np.angle(place / 1j) * u.rad, abs(place) / self._geometry.distance * u.rad
        )

    def _read_centre(
        self, table: ShearSource, center: Center | None
    ) -> tuple[float, float]:
        """Return the centre in the table's own axes: radians on the sky, or pixels."""
        place, on_sky = read_center(center)
        if on_sky:
            require_sky(table)
        elif is_on_sky(table):
            _refuse_degrees(whole_table(table), place)
            place, pixel = locate_pixel(table, *place)
            self._geometry.pixel = pixel * self._geometry.distance
        elif self._geometry.pixel is None:
            raise InputError(
                "the table is in pixel axes, so a mass needs the size of a pixel; give "
                "pixel_scale, or measure with a WCS"
            )
        return place

    def _read(self, table: ShearSource) -> tuple[ShearTerms, np.ndarray, np.ndarray]:
        """Return the terms, positions and redshifts of the sources within reach."""
        geometry, pieces, clusters = self._geometry, [], 0
        near = (
            Discs(*self._centre, self._outer / geometry.distance)
            if self._on_sky
            else None
        )
        columns = [geometry.column] if geometry.column else []
        for part, terms in measured_parts(table, columns, near=near):
            if self._on_sky:
                offset, turn = sky_offsets(*sky_columns(part), self._centre)
                position = offset * geometry.distance
            else:
                x, y = pixel_columns(part)
                position = (x + 1j * y - complex(*self._centre)) * geometry.factor(
                    "", u.pix
                )
                turn = np.zeros(len(x))
            rows = np.flatnonzero(terms.measured & (abs(position) <= self._outer))
            z = (
                column_redshifts(part, geometry.column)[rows]
                if geometry.column
                else 0.0 * rows
            )
            e, r, cluster, _ = terms.take(rows).turned(turn[rows])
            pieces.append((e, r, cluster + clusters, position[rows], z))
            clusters += cluster.max(initial=0) + 1
        if not sum(len(piece[0]) for piece in pieces):
            raise InputError(
                f"no measured source lies within {self._outer:.3g} Mpc of the centre, "
                "which may be off the field; check it and z_lens"
            )
        e, r, cluster, position, z = map(np.concatenate, zip(*pieces, strict=True))
        return ShearTerms(e, r, cluster, is_strong(table)), position, z

    def _check_centre(self, position: np.ndarray, meant: bool) -> None:
        """Object if all the sources lie to one side."""
        angles = np.sort(np.angle(position))
        if (
            len(angles) < _MIN_SOURCES
            or np.diff(angles, append=angles[0] + 2 * np.pi).max() <= np.pi
        ):
            return
        gap = abs(position).min() / self._geometry.distance * u.rad.to(u.arcmin)
        problem = (
            f"the centre is off the field, {gap:.2g} arcmin from the nearest source"
        )
        if not meant:
            raise InputError(f"{problem}; check it, or if that is meant, give r_max")
        warn(f"{problem}, so an error common to all the shapes does not cancel")


def _refuse_degrees(table: Table, pair: tuple[float, float]) -> None:
    """Refuse two plain numbers, which mean pixels, that are the field's RA and Dec."""
    offset = sky_offsets(*sky_columns(table), tuple(np.radians(pair)))[0]
    offset = offset[np.isfinite(offset)]
    if len(offset) and abs(offset).min() < np.ptp(abs(offset)) < np.radians(
        _WIDEST_IMAGE
    ):
        raise InputError(
            f"center=({pair[0]:g}, {pair[1]:g}) would mean pixels, but looks like this "
            "field's RA and Dec; pass a SkyCoord"
        )

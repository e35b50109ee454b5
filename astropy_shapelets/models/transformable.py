"""The transformations of `Shapelet2D`, each of which returns a new model."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from astropy import units as u

from .._typing import PSFLike
from ..core import transforms
from ..core.convolution import convolve
from ..core.indexing import MAX_ORDER, checked_order, order_of, resized
from ..errors import InputError, warn
from ..validation import one_of
from .kernel.adapter import as_kernel
from .planar import PlanarModel
from .quantities import Value, finite_number, positive_number, reduced_shear

#: The share of a result's norm that may be left out, and that earns a warning.
_TOLERANCE = 1e-8
_POOR = 1e-6

#: Results are computed past the limit, to see what the limit costs.
_WORKING_ORDER = MAX_ORDER + 12


class TransformableModel(PlanarModel):
    """A 2-D expansion in a round basis, with its exact transformations.

    Results keep the name and the units. Constraints, covariance and ``meta``
    describe the old coefficients, and are left behind.
    """

    def _at_order(self, n_max: int | None) -> np.ndarray:
        vector, _ = self._single_vector()
        return vector if n_max is None else resized(vector, checked_order(n_max))

    def sheared(self, g1: float, g2: float, *, n_max: int | None = None) -> Self:
        """Shear about ``(x_0, y_0)``, keeping area and flux, as GalSim does.

        Parameters
        ----------
        g1, g2 : float
            Reduced shear. ``g1 > 0`` stretches along x and ``g2 > 0`` along x = y.
        n_max : int, optional
            Order of the result. By default it rises until the part left out is under
            1e-8 of the whole.

        Returns
        -------
        model : `Shapelet2D`
            The sheared object, in the same basis.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> xx, _, yy = Shapelet2D(0, c0_0=1).sheared(0.2, 0).second_moments
        >>> print(f"axis ratio {(yy / xx) ** 0.5:.3f}")
        axis ratio 0.667
        """
        vector = self._at_order(None)
        jacobian = transforms.shear_jacobian(*reduced_shear(g1, g2))
        return self._like(
            to_accuracy(
                lambda order: transforms.distort(vector, order, jacobian),
                n_max,
                self.n_max,
            )
        )

    def rotated(self, angle: Value, *, n_max: int | None = None) -> Self:
        """Turn anticlockwise about ``(x_0, y_0)``.

        Parameters
        ----------
        angle : float or `~astropy.units.Quantity`
            A bare number is in radians.
        n_max : int, optional
            Order of the result. The default, the present order, loses nothing.

        Returns
        -------
        model : `Shapelet2D`
            The turned object.

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> turned = galaxy.rotated(90 * u.deg)
        >>> print(f"{turned.c0_2.value:.3f} {abs(turned.c2_0.value):.3f}")
        1.000 0.000
        """
        angle = getattr(angle, "rad", angle)
        radians = finite_number("angle", angle, getattr(angle, "unit", None) and u.rad)
        return self._like(transforms.rotate(self._at_order(n_max), radians))

    def shifted(self, dx: Value, dy: Value, *, n_max: int | None = None) -> Self:
        """Move the object, by moving the centre of its basis.

        Parameters
        ----------
        dx, dy : float or `~astropy.units.Quantity`
            The displacement.
        n_max : int, optional
            Order of the result. The default, the present order, loses nothing.

        Returns
        -------
        model : `Shapelet2D`
            The moved object.

        See Also
        --------
        rebased : Go back to the old centre, with new coefficients.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> print(*galaxy.shifted(3, -1.5).centroid)
        3.0 -1.5
        """
        return self._like(
            self._at_order(n_max),
            x_0=self._length("x_0") + finite_number("dx", dx, self._length_unit),
            y_0=self._length("y_0") + finite_number("dy", dy, self._length_unit),
        )

    def dilated(self, factor: float, *, n_max: int | None = None) -> Self:
        """Enlarge about ``(x_0, y_0)``, keeping the flux, by scaling ``beta``.

        Parameters
        ----------
        factor : float
            Ratio of the new size to the old.
        n_max : int, optional
            Order of the result. The default, the present order, loses nothing.

        Returns
        -------
        model : `Shapelet2D`
            The enlarged object.

        See Also
        --------
        converged : Keep the surface brightness instead.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> larger = galaxy.dilated(2)
        >>> print(f"{larger.size / galaxy.size:.1f} {larger.flux / galaxy.flux:.1f}")
        2.0 1.0
        """
        factor = positive_number("factor", factor)
        vector = self._at_order(n_max) / factor
        return self._like(vector, beta=self._length("beta") * factor)

    def converged(self, kappa: float) -> Self:
        """Lens by a convergence, keeping the surface brightness.

        Parameters
        ----------
        kappa : float
            Sizes grow by ``1 / (1 - kappa)`` about ``(x_0, y_0)``. Above 1 the image
            is also upside down.

        Returns
        -------
        model : `Shapelet2D`
            The magnified object.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> print(f"magnified {galaxy.converged(0.2).flux / galaxy.flux:.4f} times")
        magnified 1.5625 times
        """
        if finite_number("kappa", kappa) == 1:
            raise InputError("kappa=1 magnifies without limit; use another value")
        factor = 1 / (1 - float(kappa))
        vector = self._at_order(None) * abs(factor)
        if factor < 0:
            vector = transforms.flip(transforms.flip(vector, 0), 1)
        return self._like(vector, beta=self._length("beta") * abs(factor))

    def flipped(self, axis: str) -> Self:
        """Reflect about ``(x_0, y_0)``.

        Parameters
        ----------
        axis : {"x", "y"}
            The coordinate that changes sign: ``"x"`` swaps left and right.

        Returns
        -------
        model : `Shapelet2D`
            The mirror image.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> lopsided = Shapelet2D(1, c0_0=10, c1_0=1)
        >>> print(f"{lopsided.centroid[0]:.3f} {lopsided.flipped('x').centroid[0]:.3f}")
        0.141 -0.141
        """
        index = "xy".index(one_of("axis", axis, ("x", "y")))
        return self._like(transforms.flip(self._at_order(None), index))

    def flexed(
        self, first: complex = 0, second: complex = 0, *, n_max: int | None = None
    ) -> Self:
        """Lens by flexion about ``(x_0, y_0)``, keeping the surface brightness.

        With ``z = x + i y``, the result at ``z`` is the model at
        ``z - (conj(F) z**2 + 2 F abs(z)**2 + G conj(z)**2) / 4``.

        Parameters
        ----------
        first, second : complex or `~astropy.units.Quantity`
            ``F`` and ``G``, per unit length: ``d/dx + i d/dy`` of the convergence and
            of the complex shear.
        n_max : int, optional
            Order of the result; by default as in `sheared`.

        Returns
        -------
        model : `Shapelet2D`
            The lensed object.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> print(f"the centroid moves by {galaxy.flexed(0.01).centroid[0]:.3f}")
        the centroid moves by 0.150
        """
        vector, beta = self._at_order(None), self._length("beta")
        unit = self._length_unit and self._length_unit**-1
        f, g = (
            beta * finite_number(name, np.real(value), unit)
            + 1j * beta * finite_number(name, np.imag(value), unit)
            for name, value in (("first", first), ("second", second))
        )
        return self._like(
            to_accuracy(
                lambda order: transforms.flex(vector, order, f, g), n_max, self.n_max
            )
        )

    def rebased(
        self,
        *,
        x_0: Value = None,
        y_0: Value = None,
        beta: Value = None,
        n_max: int | None = None,
    ) -> Self:
        """Expand the same object in another basis.

        Parameters
        ----------
        x_0, y_0, beta : float or `~astropy.units.Quantity`, optional
            The new centre and scale; by default unchanged.
        n_max : int, optional
            Order of the result; by default as in `sheared`.

        Returns
        -------
        model : `Shapelet2D`
            With new coefficients, and the same values at every point.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> wider = galaxy.rebased(x_0=1, beta=2.5)
        >>> print(wider.n_max, f"{wider(1, 2):.6f} {galaxy(1, 2):.6f}")
        26 1.456560 1.456560
        """
        vector = self._at_order(None)
        old = {name: self._length(name) for name in self._lengths}
        new = old | {
            name: finite_number(name, value, self._length_unit)
            for name, value in (("x_0", x_0), ("y_0", y_0), ("beta", beta))
            if value is not None
        }
        scales = old["beta"], positive_number("beta", new["beta"])
        offset = new["x_0"] - old["x_0"], new["y_0"] - old["y_0"]
        result = to_accuracy(
            lambda order: transforms.rebase(vector, order, *scales, offset),
            n_max,
            self.n_max,
        )
        if n_max is None and np.linalg.norm(result) < np.linalg.norm(vector) / 2:
            raise InputError(
                f"a basis with {new} misses most of the object; keep it nearer to {old}"
            )
        return self._like(result, **new)

    def convolved(
        self, psf: PSFLike, *, n_max: int | None = None, beta: Value = None
    ) -> Self:
        """Convolve with a PSF, taken with unit flux and about its own centre.

        Parameters
        ----------
        psf : PSF model, `Shapelet2D` or array_like
            Any PSF that the package takes. One that varies is taken at
            ``(x_0, y_0)``. One made of pixels is first fitted by shapelets.
        n_max : int, optional
            Order of the result; by default as in `sheared`.
        beta : float or `~astropy.units.Quantity`, optional
            Scale of the result; by default the one that needs the fewest orders.

        Returns
        -------
        model : `Shapelet2D`
            The object as it is observed.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy, psf = Shapelet2D(0, beta=3, c0_0=1), Shapelet2D(0, beta=4, c0_0=1)
        >>> print(galaxy.convolved(psf).beta.value)
        5.0
        """
        vector, unit = self._at_order(None), self._length_unit
        psf_unit = getattr(getattr(psf, "beta", None), "unit", None) or u.pix
        if not psf_unit.is_equivalent(unit or u.pix):
            raise InputError(
                f"the PSF is in {psf_unit} but the model is in {unit or u.pix}; "
                "describe both in pixels, or both as Shapelet2D with angular units"
            )
        ratio = psf_unit.to(unit or u.pix)
        parts = as_kernel(psf).components(self._length("x_0"), self._length("y_0"))
        result, scale = convolve_components(
            vector,
            self._length("beta"),
            [(part / ratio, size * ratio) for part, size in parts],
            n_max,
            None if beta is None else positive_number("beta", beta, unit),
        )
        return self._like(result, beta=scale)


def to_accuracy(
    compute: Callable[[int], np.ndarray], n_max: int | None, n_min: int
) -> np.ndarray:
    """Return ``compute(n_max)``, or for `None` as many orders as accuracy needs."""
    if n_max is not None:
        return compute(checked_order(n_max))
    vector = compute(_WORKING_ORDER)
    lost = transforms.tail_share(vector)[MAX_ORDER]
    if lost > _POOR:
        warn(
            f"the result needs more than the highest order, {MAX_ORDER}, and at least "
            f"{lost:.0e} of it is lost; use a smaller change or a lower starting order"
        )
    return transforms.trim(resized(vector, MAX_ORDER), _TOLERANCE, n_min)


def convolve_components(
    vector: np.ndarray,
    beta: float,
    components: Sequence[tuple[np.ndarray, float]],
    n_max: int | None,
    new_beta: float | None,
) -> tuple[np.ndarray, float]:
    """Convolve with a sum of ``(vector, beta)``; return the result and its scale.

    One component has a scale at which the result ends. For several, the scale that
    needs the fewest orders is taken.
    """

    def compute(order: int, gamma: float) -> np.ndarray:
        parts = [
            convolve(vector, psf, order, (gamma, beta, s)) for psf, s in components
        ]
        return np.sum(parts, axis=0)

    def cost(gamma: float) -> tuple[int, float]:
        tail = transforms.tail_share(compute(_WORKING_ORDER, gamma))
        return (0 if n_max is not None else int(np.sum(tail > _TOLERANCE))), tail[limit]

    limit = MAX_ORDER if n_max is None else checked_order(n_max)
    natural = [float(np.hypot(beta, scale)) for _, scale in components]
    if new_beta is None and len(components) == 1:
        new_beta = natural[0]
        exact = order_of(len(vector)) + order_of(len(components[0][0]))
        if n_max is None and exact <= MAX_ORDER:
            n_max = exact
    elif new_beta is None:
        new_beta = float(min(np.geomspace(min(natural), max(natural), 9), key=cost))
    return to_accuracy(lambda order: compute(order, new_beta), n_max, 0), new_beta

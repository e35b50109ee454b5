"""An astropy fitter that takes the PSF out of a shapelet model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from astropy import units as u
from astropy.modeling.fitting import Fitter

from .._typing import ErrorLike, ImageLike, PSFLike, WCSLike
from ..core.indexing import checked_order
from ..errors import InputError
from ..imaging.exposure import Exposure, Pixels
from ..models.kernel.adapter import as_kernel
from ..models.planar import PlanarModel
from ..models.quantities import Unit, Value, positive_number, with_unit
from ..models.uncertainty import attach_covariance
from .linear.constraints import Constraints
from .linear.deconvolution import Outcome, Settings, deconvolve
from .linear.design import Sampling
from .linear.outliers import correct_astropy_clipping
from .observations import (
    flat_coordinates,
    observe,
    one_each,
    pixel_size,
    psf_for_points,
    read_exposures,
    read_points,
)
from .stamps import MAX_FIT_ORDER

__all__ = ["ConvolutionFitter"]


class ConvolutionFitter(Fitter):
    """Fit a shapelet model so that, convolved with a PSF, it matches the data.

    The coefficients are found by linear algebra: they need no starting values, and
    data of any scale fit equally well. ``fixed``, ``tied`` and ``bounds`` are obeyed.
    The centre and scale stay as they are unless ``fit_center`` or ``fit_beta`` is set.

    Parameters
    ----------
    psf : image, any 2-D model or `None`
        It includes the pixel response, and is scaled to unit flux. One that varies is
        taken at the model's centre. With `None`, nothing is deconvolved.
    method : {"chi2", "inverse"}
        The schemes of Refregier & Bacon (2003, section 3.2): minimise chi-squared, or
        decompose the image and multiply by the inverse of the PSF matrix.
    fit_center, fit_beta : bool
        Also minimise chi-squared over ``x_0, y_0`` or ``beta``, unless they are fixed.
        Only for ``method="chi2"``. Free coefficients can mimic both, so fix those of
        orders 1 and 2 or read ``centroid`` instead of ``x_0, y_0``.
    regularization : float
        Strength of a penalty on ``(n1 + n2) * coefficient**2``. With no PSF it would
        divide order n by ``1 + regularization * n``.
    outlier_sigma : float, optional
        Reject pixels this many sigma from the convolved model, and fit again.
    inversion_order : int, optional
        Order at which ``method="inverse"`` inverts. By default it is up to 8 above the
        model's, since the top orders of a truncated inverse are biased.
    integrate_pixels : bool
        Integrate over pixels, for no PSF or one that leaves the pixel out.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        Side of a pixel in the unit of ``x`` and ``y``. The default is 1, or the step of
        the grid if they have a unit other than pixels.
    maxiter : int
        Limit on the steps of the centre and scale, and on rounds of outlier rejection.

    Attributes
    ----------
    fit_info : dict
        After a fit: ``chi2``, ``dof`` and ``reduced_chi2`` of the pixels;
        ``param_cov``, the covariance of the fitted ``param_names``;
        ``coefficient_cov``, the paper's W for all coefficients at the final centre and
        scale; ``residuals`` and ``outliers``, shaped like the data;
        ``condition_number``, ``inversion_order``, ``status`` (1 if converged) and
        ``message``. Without weights, covariances are scaled by ``reduced_chi2``.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import ConvolutionFitter, Shapelet2D
    >>> y, x = np.mgrid[-20:21, -20:21]
    >>> psf = Shapelet2D(0, beta=2, c0_0=1)
    >>> image = Shapelet2D(2, beta=3, c0_0=10, c1_1=2).convolved(psf)(x, y)
    >>> fitted = ConvolutionFitter(psf)(Shapelet2D(2, beta=3), x, y, image)
    >>> print(f"{fitted.c0_0.value:.3f} {fitted.c1_1.value:.3f}")
    10.000 2.000
    """

    supported_constraints: ClassVar[list[str]] = ["fixed", "tied", "bounds"]

    def __init__(
        self,
        psf: PSFLike | None,
        *,
        method: str = "chi2",
        fit_center: bool = False,
        fit_beta: bool = False,
        regularization: float = 0.0,
        outlier_sigma: float | None = None,
        inversion_order: int | None = None,
        integrate_pixels: bool = False,
        pixel_scale: Value | None = None,
        maxiter: int = 100,
    ) -> None:
        moving = ("x_0", "y_0") * bool(fit_center) + ("beta",) * bool(fit_beta)
        self._settings = Settings(
            method, moving, regularization, inversion_order, outlier_sigma, maxiter
        )
        if psf is not None:
            as_kernel(psf).components(0, 0)
        if pixel_scale is not None:
            positive_number("pixel_scale", getattr(pixel_scale, "value", pixel_scale))
        self.psf = psf
        self._integrate, self._pixel_scale = integrate_pixels, pixel_scale
        self.fit_info: dict[str, Any] = {}

    def __call__(
        self,
        model: PlanarModel,
        x: Value,
        y: Value,
        z: ImageLike | None = None,
        weights: Value | None = None,
        *,
        inplace: bool = False,
    ) -> PlanarModel:
        """Fit a model to pixels and return it deconvolved, with its ``cov_matrix``.

        Parameters
        ----------
        model : `Shapelet2D` or `EllipticalShapelet2D`
            It gives the order, at most 40, the centre, the scale and any constraints.
        x, y : array_like or `~astropy.units.Quantity`
            Positions of the pixels, which need not form a grid.
        z : array_like, `~astropy.units.Quantity`, masked array or NDData
            Their values, background subtracted. NaN is masked.
        weights : array_like, optional
            1/sigma. Zero masks a pixel.
        inplace : bool
            Change ``model`` itself instead of a copy.

        Returns
        -------
        model : `Shapelet2D` or `EllipticalShapelet2D`
            Deconvolved, with ``cov_matrix``, and with chi-squared in ``meta``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import ConvolutionFitter, Shapelet2D
        >>> y, x = np.indices((41, 41))
        >>> galaxy = Shapelet2D(2, x_0=20, y_0=20, beta=3, c0_0=10, c1_1=2)
        >>> start = Shapelet2D(2, x_0=20, y_0=20, beta=3)
        >>> psf = Shapelet2D(0, beta=2, c0_0=1)
        >>> image = galaxy.convolved(psf)(x, y)
        >>> fitted = ConvolutionFitter(psf)(start, x, y, image, weights=100)
        >>> print(f"{fitted.flux:.2f} +- {fitted.flux_err:.2f}")
        106.35 +- 0.18
        """
        self._check_model(model)
        points = read_points(x, y, z, weights, model._length_unit)
        constraints = Constraints(_without_units(model, points.length, points.unit))
        psf = psf_for_points(self.psf, points, constraints.basis(), self._pixel_scale)
        pixel = pixel_size(points, self._pixel_scale) if self._integrate else 0.0
        sampling = Sampling(points.x, points.y, psf, pixel=pixel)
        outcome = self._fit([sampling], [points.pixels], constraints, points.unit)
        for key in ("residuals", "outliers"):
            self.fit_info[key] = self.fit_info[key][0].reshape(points.shape)
        fitted = model if inplace else model.copy()
        _store_outcome(fitted, constraints, outcome, points.length, points.unit)

        def excess(x: Value, y: Value) -> np.ndarray:
            shape = np.broadcast_shapes(np.shape(x), np.shape(y))
            x, y = flat_coordinates(x, y, points.length, shape)
            basis, vector = outcome.fit.basis, outcome.fit.vector
            convolved = replace(sampling, x=x, y=y).predict(basis, vector)
            return (Sampling(x, y).predict(basis, vector) - convolved).reshape(shape)

        correct_astropy_clipping(excess)
        return fitted

    def fit_exposures(
        self,
        model: PlanarModel,
        images: Sequence[ImageLike],
        *,
        psfs: Sequence[PSFLike | None] | None = None,
        wcs: Sequence[WCSLike] | None = None,
        errors: Sequence[ErrorLike] | None = None,
        masks: Sequence[np.ndarray] | None = None,
        reference: WCSLike | None = None,
    ) -> PlanarModel:
        """Fit one model to several exposures at once, and return it deconvolved.

        Only the pixels that the model reaches are read. In ``fit_info``, ``regions``
        holds their slices, and ``residuals`` and ``outliers`` are lists of that shape.

        Parameters
        ----------
        model : `Shapelet2D` or `EllipticalShapelet2D`
            Placed in the pixels of ``reference``.
        images : list of array_like, `~astropy.units.Quantity`, NDData or `Exposure`
            Flux per pixel on one photometric scale, background subtracted.
        psfs : list, optional
            Each in its own image's pixels. The default is an `Exposure`'s own, or else
            the fitter's.
        wcs, errors, masks : list, optional
            One for each image, by default an NDData's own. With no WCS at all, the
            images share one pixel grid.
        reference : WCS, optional
            The default is the first image's.

        Returns
        -------
        model : `Shapelet2D` or `EllipticalShapelet2D`
            Deconvolved, with ``cov_matrix``, and with chi-squared in ``meta``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import ConvolutionFitter, Shapelet2D
        >>> y, x = np.indices((41, 41))
        >>> galaxy = Shapelet2D(2, x_0=20, y_0=20, beta=3, c0_0=10, c1_1=2)
        >>> start = Shapelet2D(2, x_0=20, y_0=20, beta=3)
        >>> psfs = [Shapelet2D(0, beta=beta, c0_0=1) for beta in (1.5, 2.5)]
        >>> images = [galaxy.convolved(psf)(x, y) for psf in psfs]
        >>> fitter = ConvolutionFitter(None)
        >>> fitted = fitter.fit_exposures(start, images, psfs=psfs, errors=[0.01, 0.01])
        >>> print(f"{fitted.c1_1.value:.3f} +- {fitted.c1_1.std:.3f}")
        2.000 +- 0.012
        """
        self._check_model(model)
        length = model._length_unit
        if length not in (None, u.pix):
            raise InputError(
                f"the model is in {length}; place it in the reference's pixels"
            )
        count = len(images)
        if not count:
            raise InputError("images is empty; pass at least one")
        given = {"images": images, "errors": errors, "masks": masks, "wcs": wcs}
        lists = (one_each(v, count, k) for k, v in (given | {"psfs": psfs}).items())
        exposures = [
            Exposure(data, error=error, mask=mask, wcs=own, psf=psf)
            for data, error, mask, own, psf in zip(*lists, strict=True)
        ]
        if psfs is None:
            exposures = [
                e.replace(psf=self.psf) if e.psf is None else e for e in exposures
            ]
        unit = exposures[0].unit
        constraints = Constraints(_without_units(model, length, unit))
        cuts = read_exposures(
            exposures, reference, constraints.basis(), self._integrate
        )
        samplings, pixels, regions = map(list, zip(*cuts, strict=True))
        outcome = self._fit(samplings, pixels, constraints, unit)
        self.fit_info["regions"] = regions
        fitted = model.copy()
        _store_outcome(fitted, constraints, outcome, length, unit)
        return fitted

    def _check_model(self, model: PlanarModel) -> None:
        self.fit_info = {}
        if not isinstance(model, PlanarModel):
            raise InputError(
                "ConvolutionFitter fits one Shapelet2D or EllipticalShapelet2D, not a "
                f"{type(model).__name__}; subtract or mask everything else, or for a "
                "spectrum use decompose_line"
            )
        model._single_vector()
        checked_order(model.n_max, MAX_FIT_ORDER)
        if model.eqcons or model.ineqcons:
            raise InputError(
                "eqcons and ineqcons are not supported; use tied and bounds"
            )
        order = self._settings.inversion_order
        if order is not None and order < model.n_max:
            raise InputError(
                f"inversion_order={order} is below n_max={model.n_max}; raise it"
            )

    def _fit(
        self,
        samplings: Sequence[Sampling],
        pixels: Sequence[Pixels],
        constraints: Constraints,
        unit: Unit,
    ) -> Outcome:
        from scipy.optimize import OptimizeResult

        observations = list(map(observe, samplings, pixels))
        weighted = pixels[0].error is not None
        outcome = deconvolve(observations, constraints, self._settings, weighted)
        # A dictionary whose items are attributes too: astropy's tools ask for both.
        self.fit_info = OptimizeResult(
            outcome.fit.statistics(),
            param_names=outcome.names,
            param_cov=outcome.covariance,
            coefficient_cov=outcome.fit.covariance,
            condition_number=outcome.condition,
            inversion_order=outcome.inversion_order,
            status=int(not outcome.problem),
            message=outcome.problem or "converged",
            residuals=[],
            outliers=[],
        )
        for seen, part, rejected in zip(
            observations, pixels, outcome.outliers, strict=True
        ):
            residuals, outliers = (
                np.full(part.bad.shape, np.nan),
                np.zeros_like(part.bad),
            )
            scaled = seen.residuals(outcome.fit.basis, outcome.fit.vector)
            residuals[~part.bad], outliers[~part.bad] = scaled / seen.weights, rejected
            self.fit_info["residuals"].append(with_unit(residuals, unit))
            self.fit_info["outliers"].append(outliers)
        return outcome


def _without_units(model: PlanarModel, length: Unit, unit: Unit) -> PlanarModel:
    """Return a copy whose values and bounds are plain numbers in the data's units."""
    if not model._has_units:
        return model.copy()
    place, value = 1 * (length or u.one), 1 * (unit or u.one)
    try:
        return model.without_units_for_data(x=place, y=place, z=value)
    except u.UnitsError as error:
        raise u.UnitsError(
            f"the model's coefficients do not match data in '{value.unit}' ({error}); "
            "their unit is the data's times that of beta"
        ) from None


def _store_outcome(
    model: PlanarModel,
    constraints: Constraints,
    outcome: Outcome,
    length: Unit,
    unit: Unit,
) -> None:
    """Leave a fit on the model, in the units of the data."""
    work, fit = constraints.model, outcome.fit
    values = dict(zip(constraints.geometry, fit.basis[1:], strict=False))
    values.update(zip(constraints.names, fit.vector, strict=True))
    units = dict.fromkeys(constraints.names, model._scaled_unit(unit, length, 1))
    units.update(dict.fromkeys(model._lengths, length))
    for name, value in values.items():
        parameter = getattr(model, name)
        if (own := units.get(name)) is None and parameter.unit is None:
            parameter.value = value
        else:
            parameter.quantity = value * (own or u.one)
            parameter.bounds = getattr(work, name).bounds
    model.meta = {**model.meta, **fit.statistics()}
    attach_covariance(model, outcome.names, outcome.covariance)

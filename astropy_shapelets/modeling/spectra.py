"""Decomposition of one spectral line."""

from typing import Any

import numpy as np
from astropy.modeling.fitting import Covariance, StandardDeviations

from ..core.basis import basis_1d
from ..core.indexing import checked_order
from ..core.lines import best_gaussian, solve_linear
from .line_samples import line_samples
from .shapelet1d import Shapelet1D
from .spread import as_line_spread


def decompose_line(
    spectrum: Any, *, n_max: int = 4, region: Any = None, lsf: Any = None
) -> Shapelet1D:
    """Fit a `Shapelet1D` to a line, with no starting values and at any flux scale.

    The basis takes the centre and width of the best Gaussian, and the coefficients
    follow by weighted linear least squares.

    Parameters
    ----------
    spectrum : ``specutils.Spectrum``
        With the continuum subtracted. Its uncertainty gives the weights. Samples that
        are masked, not finite, or without a finite, positive error are left out.
    n_max : int, optional
        Highest order.
    region : ``specutils.SpectralRegion`` or pair of Quantity, optional
        The part of the spectrum to use.
    lsf : `Shapelet1D`, ``Gaussian1D`` or `~astropy.units.Quantity`, optional
        A line-spread function, as in `Shapelet1D.convolved`. The model is convolved
        with it inside the fit, so the result is the intrinsic line.

    Returns
    -------
    line : `Shapelet1D`
        With ``x_0`` and ``beta`` fixed, ``cov_matrix`` and ``stds`` for the
        coefficients, and ``chi2`` and ``dof`` in ``meta``. If the spectrum has no
        uncertainty, the covariance comes from the scatter about the fit.
    """
    n_max = checked_order(n_max)
    x, y, weights, x_unit, y_unit, has_errors = line_samples(spectrum, region)
    center, gamma = best_gaussian(x, y, weights)
    beta, matrix = gamma, np.eye(n_max + 1)
    if lsf is not None:
        spread = as_line_spread(lsf, x_unit)
        beta = spread.intrinsic_scale(gamma)
        matrix, _ = spread.matrix(n_max, beta)
    design = basis_1d(x - center, len(matrix) - 1, gamma).T @ matrix
    vector, covariance, chi2 = solve_linear(design, y, weights)
    dof = len(y) - len(vector)
    if not has_errors:
        covariance *= chi2 / dof if dof else np.nan
    line = Shapelet1D.from_coefficients(
        vector * Shapelet1D._scaled_unit(y_unit, x_unit, 1),
        x_0=center * x_unit,
        beta=beta * x_unit,
        fixed={"x_0": True, "beta": True},
        meta={"chi2": chi2, "dof": dof},
    )
    names = list(line.param_names[2:])
    line.cov_matrix = Covariance(covariance, names)
    line.stds = StandardDeviations(covariance, names)
    return line

"""The mesh's own splines, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from astropy_shapelets.imaging.mesh import MeshAxis


@pytest.fixture(params=[(130, 64), (301, 64), (1000, 50)])
def cells(request):
    axis = MeshAxis.fit(*request.param)
    centres = axis.start + (np.arange(axis.count) + 0.5) * axis.box - 0.5
    return axis, centres, np.random.default_rng(0).normal(size=axis.count)


def test_the_cubic_is_a_natural_spline_that_goes_on_straight(cells):
    axis, centres, values = cells
    spline = CubicSpline(centres, values, bc_type="natural")
    pixels = np.arange(axis.length)
    inside = pixels.clip(centres[0], centres[-1])
    basis, to_knots = axis.make_basis(cubic=True)
    expected = spline(inside) + spline(inside, 1) * (pixels - inside)
    assert_allclose(basis @ to_knots @ values, expected, atol=1e-12)


def test_the_linear_curve_is_level_beyond_the_last_cells(cells):
    axis, centres, values = cells
    basis, to_knots = axis.make_basis(cubic=False)
    expected = np.interp(np.arange(axis.length), centres, values)
    assert_allclose(basis @ to_knots @ values, expected, atol=1e-12)

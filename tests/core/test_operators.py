"""Each first-order matrix is the derivative of the map that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import astropy_shapelets as sh
from astropy_shapelets.core.evaluation import evaluate_2d
from astropy_shapelets.core.indexing import n_coefficients, resized

BETA = 1.7

#: Each matrix, and the displacement of the light at z = x + i y per unit amount.
CASES = {
    "g1": (lambda n: sh.shear_matrices(n)[0], lambda z: z.conj()),
    "g2": (lambda n: sh.shear_matrices(n)[1], lambda z: 1j * z.conj()),
    "dx": (lambda n: sh.shift_matrices(n, BETA)[0], lambda z: 1),
    "dy": (lambda n: sh.shift_matrices(n, BETA)[1], lambda z: 1j),
    "angle": (sh.rotation_matrix, lambda z: 1j * z),
    "kappa": (sh.convergence_matrix, lambda z: z),
    "F1": (
        lambda n: sh.flexion_matrices(n, BETA)[0],
        lambda z: z * (z + 2 * z.conj()) / 4,
    ),
    "F2": (
        lambda n: sh.flexion_matrices(n, BETA)[1],
        lambda z: 1j * z * (2 * z.conj() - z) / 4,
    ),
    "G1": (lambda n: sh.flexion_matrices(n, BETA)[2], lambda z: z.conj() ** 2 / 4),
    "G2": (lambda n: sh.flexion_matrices(n, BETA)[3], lambda z: 1j * z.conj() ** 2 / 4),
}


@pytest.mark.parametrize("name", CASES)
def test_against_finite_differences(name):
    matrix, displacement = CASES[name]
    rng = np.random.default_rng(0)
    vector = rng.normal(size=n_coefficients(5))
    z = rng.normal(size=40) * 3 + 3j * rng.normal(size=40)
    step = 1e-6 * displacement(z)
    ahead, behind = (
        evaluate_2d(vector, p.real, p.imag, BETA) for p in (z - step, z + step)
    )
    change = evaluate_2d(matrix(8) @ resized(vector, 8), z.real, z.imag, BETA)
    assert_allclose(change, (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("n_max", [0, 4])
def test_truncation_changes_no_element(name, n_max):
    matrix, size = CASES[name][0], n_coefficients(n_max)
    assert_allclose(
        matrix(n_max).toarray(), matrix(9).toarray()[:size, :size], atol=1e-13
    )

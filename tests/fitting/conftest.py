"""Images made without the code under test: by SciPy's Hermite polynomials and FFT."""

from math import factorial, pi, sqrt
from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.special import eval_hermite


def _hermite(n, x, beta):
    norm = sqrt(2**n * sqrt(pi) * factorial(n) * beta)
    return eval_hermite(n, x / beta) * np.exp(-0.5 * (x / beta) ** 2) / norm


def _draw(square, x, y, beta):
    return sum(
        square[n1, n2] * _hermite(n1, x, beta) * _hermite(n2, y, beta)
        for n1, n2 in zip(*np.nonzero(square), strict=True)
    )


def _random_square(n_max, seed=0):
    square = np.random.default_rng(seed).normal(0, 1, (n_max + 1, n_max + 1))
    square[sum(np.indices(square.shape)) > n_max] = 0
    square[0, 0] = 20
    return square


@pytest.fixture(scope="session")
def draw():
    return _draw


@pytest.fixture(scope="session")
def random_square():
    return _random_square


@pytest.fixture(scope="session")
def scene():
    """An order-4 galaxy under an elliptical Gaussian PSF, on a non-square image."""
    y, x = np.mgrid[:47, :51]
    square, place = _random_square(4), {"x_0": 24.3, "y_0": 22.6, "beta": 3.0}
    profile = galsim.Gaussian(sigma=1.8).shear(g1=0.08, g2=-0.1)
    psf = profile.drawImage(nx=31, ny=31, scale=1, method="no_pixel", dtype=float).array
    sharp = _draw(square, x - 24.3, y - 22.6, 3.0)
    image = fftconvolve(sharp, psf / psf.sum(), "same")
    for array in (x, y, square, psf, sharp, image):
        array.flags.writeable = False
    return SimpleNamespace(
        x=x, y=y, square=square, place=place, psf=psf, sharp=sharp, image=image
    )

"""Fields of Gaussians and Moffat stars, drawn by FFT so that any PSF is cheap."""

import galsim
import numpy as np
import pytest
from scipy.signal import fftconvolve

SIDE, G = 640, 0.1


class Scene:
    """Stars and rings of bright galaxies on a jittered grid, under a shear of G."""

    side, shear = SIDE, G

    def __init__(self):
        rng = np.random.default_rng(5)
        grid = np.reshape(np.mgrid[24 : SIDE - 12 : 27, 24 : SIDE - 12 : 27], (2, -1)).T
        places = rng.permutation(grid + rng.integers(-3, 4, grid.shape))
        self.stars, self.galaxies = np.zeros((2, SIDE, SIDE))
        self.stars[*places[:110].T] = 10 ** rng.uniform(3.2, 4.6, 110)
        y, x = np.mgrid[-12:13, -12:13]
        for row, column in places[110:]:
            sigma = rng.uniform(1.3, 2.4)
            shape = np.exp(-((x * (1 - G)) ** 2 + (y * (1 + G)) ** 2) / 2 / sigma**2)
            box = np.s_[row - 12 : row + 13, column - 12 : column + 13]
            self.galaxies[box] += 10 ** rng.uniform(2.6, 3.2) * shape / shape.sum()
        self.noise = rng.normal(size=(SIDE, SIDE))

    @staticmethod
    def psf(fwhm=3.6, g1=0.03, g2=0.0):
        profile = galsim.Moffat(3, fwhm=fwhm).shear(g1=g1, g2=g2)
        return profile.drawImage(nx=41, ny=41, scale=1, dtype=float).array

    def image(self, **psf):
        sky = self.stars + self.galaxies
        return fftconvolve(sky, self.psf(**psf), "same") + self.noise


@pytest.fixture(scope="session")
def scene():
    return Scene()

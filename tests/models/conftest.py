"""Random models for the tests of this folder."""

import numpy as np
import pytest

from astropy_shapelets import Shapelet2D


@pytest.fixture(scope="session")
def random_model():
    """Return a maker of lopsided models with a positive flux."""

    def make(n_max=4, seed=0, cls=Shapelet2D, **kwargs):
        size = n_max + 1
        square = np.random.default_rng(seed).normal(size=(size, size))
        square[np.add.outer(range(size), range(size)) > n_max] = 0
        square[0, 0] = 10
        return cls.from_coefficients(square, **({"beta": 2.5} | kwargs))

    return make

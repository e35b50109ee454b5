"""Stars drawn by GalSim, and their true shapes."""

import galsim
import numpy as np
import pytest


class Sky:
    """A field whose Moffat PSF changes in size and ellipticity."""

    width = 420

    def __init__(self, fwhm=3.5, variation=1.0):
        self.fwhm, self.variation = fwhm, variation

    def profile(self, x, y):
        u, v = self.variation * (2 * np.array([x, y]) / self.width - 1)
        moffat = galsim.Moffat(3, fwhm=self.fwhm * (1 + 0.05 * v))
        return moffat.shear(g1=0.04 + 0.04 * u, g2=-0.02 + 0.03 * u * v)

    def stamp(self, x, y, size=41, offset=(0, 0)):
        options = {"nx": size, "ny": size, "scale": 1, "dtype": float}
        return self.profile(x, y).drawImage(offset=offset, **options).array

    def places(self, side, rng):
        """Return shuffled points of a jittered grid."""
        grid = (np.indices((side, side)).reshape(2, -1).T + 0.5) * self.width / side
        return rng.permutation(grid + rng.uniform(-4, 4, grid.shape))

    def draw(self, places, fluxes, galaxies=None):
        image = galsim.ImageD(self.width, self.width, scale=1, xmin=0, ymin=0)
        for i, ((x, y), flux) in enumerate(zip(places, fluxes, strict=True)):
            profile = self.profile(x, y)
            if galaxies is not None:
                profile = galsim.Convolve(profile, galaxies[i])
            stamp = (flux * profile).drawImage(nx=51, ny=51, scale=1, center=(x, y))
            image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
        return image.array

    def errors(self, psf, x, y):
        """Return the errors in relative size, g1 and g2, by GalSim's moments."""
        rows, columns = np.mgrid[-20:21, -20:21]
        found, true = (
            galsim.Image(image).FindAdaptiveMom()
            for image in (psf.at(x, y)(columns, rows), self.stamp(x, y))
        )
        return np.array(
            [
                found.moments_sigma / true.moments_sigma - 1,
                found.observed_shape.g1 - true.observed_shape.g1,
                found.observed_shape.g2 - true.observed_shape.g2,
            ]
        )


@pytest.fixture(scope="session")
def make_sky():
    return Sky


@pytest.fixture(scope="session")
def sky():
    return Sky()


@pytest.fixture(scope="session")
def star_stamps(sky):
    """Return 25 noiseless stamps, their positions and their fluxes."""
    rng = np.random.default_rng(1)
    x, y = sky.places(5, rng).T
    flux = 10 ** rng.uniform(4, 5, len(x))
    offsets = rng.uniform(-0.5, 0.5, (len(x), 2))
    stamps = [sky.stamp(*p, offset=o) for *p, o in zip(x, y, offsets, strict=True)]
    return np.array(stamps) * flux[:, None, None], x, y, flux


@pytest.fixture(scope="session")
def varying(star_stamps):
    from astropy_shapelets import VaryingShapeletPSF

    return VaryingShapeletPSF.from_stamps(*star_stamps[:3])


@pytest.fixture(scope="session")
def constant(sky):
    from astropy_shapelets import ShapeletPSF

    return ShapeletPSF.from_image(sky.stamp(100, 100, size=61))

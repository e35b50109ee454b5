"""Piff's files, against what Piff itself draws from them."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, ShapeletsWarning, read_psf
from astropy_shapelets.io.images.chips import Chip
from astropy_shapelets.io.psf.read import read_psf_for

POINTING = galsim.CelestialCoord(40 * galsim.degrees, -65 * galsim.degrees)
Y, X = np.mgrid[-20:21, -20:21] / 2


@pytest.fixture(scope="module")
def piff():
    return pytest.importorskip("piff")


def chip_wcs(number):
    """Return a turned, sheared chip so far off the axis that north has turned too."""
    origin = galsim.PositionD(-9000 + 3000 * number, 4000)
    affine = galsim.AffineTransform(0.1, 0.25, 0.27, -0.11, origin=origin)
    return galsim.TanWCS(affine, POINTING)


def write_model(piff, path, config, chips=(0,), extra=None):
    """Have Piff fit stars whose size and shape change across each chip."""
    rng, stars = np.random.default_rng(0), []
    wcs = {number: chip_wcs(place) for place, number in enumerate(chips)}
    for place, number in enumerate(chips):
        for x, y in rng.uniform(1, 1000, (16, 2)):
            star = galsim.Gaussian(sigma=0.4 + 0.1 * place + x / 2e4, flux=1e5)
            star = star.shear(g1=0.08, g2=y / 1e4)
            options = {"nx": 17, "ny": 17, "center": (x, y), "dtype": float}
            local = wcs[number].local(galsim.PositionD(x, y))
            image = star.drawImage(wcs=local, **options)
            image.wcs = wcs[number]
            properties = {"chipnum": number} | (
                {extra: rng.normal(1, 0.1)} if extra else {}
            )
            data = piff.StarData(
                image, galsim.PositionD(x, y), pointing=POINTING, properties=properties
            )
            stars.append(piff.Star(data, None))
    model = piff.PSF.process(config | {"max_iter": 2})
    model.set_context(wcs, POINTING, None)
    model.fit(stars)
    model.write(str(path))
    return model


def moments(image):
    found = galsim.Image(np.array(image)).FindAdaptiveMom()
    return found.moments_sigma, found.observed_shape.g1, found.observed_shape.g2


def assert_matches(ours, model, chipnum=0, **options):
    """Compare at two samples to a pixel, where aliasing does not move the moments."""
    for x, y in [(150, 800), (900, 200)]:
        profile, method = model.get_profile(x + 1, y + 1, chipnum, **options)
        profile = model.wcs[chipnum].local(galsim.PositionD(x, y)).toImage(profile)
        if method == "auto":
            profile = galsim.Convolve(profile, galsim.Pixel(1))
        image = profile.drawImage(nx=41, ny=41, scale=0.5, method="no_pixel").array
        assert_allclose(moments(ours.at(x, y)(X, Y)), moments(image), 1e-3, 3e-4)


GRID = {"type": "PixelGrid", "scale": 0.35, "size": 10}
BASIS = {"type": "BasisPolynomial", "order": 1}
LINEAR = {"type": "Polynomial", "order": 1}
QUICK = {"fastfit": True}


@pytest.mark.parametrize(
    ("model", "interp"),
    [
        (GRID, BASIS),
        (GRID | {"interp": "Lanczos(3)", "size": 11}, BASIS | {"keys": ["x", "y"]}),
        ({"type": "Moffat", "beta": 4.5} | QUICK, LINEAR),
        ({"type": "Gaussian", "include_pixel": False} | QUICK, {"type": "Mean"}),
    ],
)
def test_kinds_of_model(piff, tmp_path, model, interp):
    theirs = write_model(piff, tmp_path / "a.piff", {"model": model, "interp": interp})
    assert_matches(read_psf(tmp_path / "a.piff"), theirs)


@pytest.mark.parametrize("kind", ["Simple", "SingleChip"])
def test_several_chips(piff, tmp_path, kind):
    path = tmp_path / "a.piff"
    config = {"type": kind, "model": {"type": "Gaussian"} | QUICK, "interp": LINEAR}
    theirs = write_model(piff, path, config, chips=(7, 19))
    assert_matches(read_psf_for(Chip(cards={"CCDNUM": 19}), path), theirs, chipnum=19)
    assert_matches(read_psf(path, chip=0), theirs, chipnum=7)
    with pytest.raises(InputError, match="CCD7, CCD19"):
        read_psf(path)


def test_a_colour_is_held_at_the_median_of_the_stars(piff, tmp_path):
    interp = {"type": "BasisPolynomial", "keys": ["u", "v", "GI"], "order": [1, 1, 1]}
    path = tmp_path / "a.piff"
    theirs = write_model(piff, path, {"model": GRID, "interp": interp}, extra="GI")
    with pytest.warns(ShapeletsWarning, match="varies with GI"):
        ours = read_psf(path)
    assert_matches(ours, theirs, GI=np.median([star["GI"] for star in theirs.stars]))


def test_other_kinds_are_named(piff, tmp_path):
    interp = {"type": "KNN", "n_neighbors": 3}
    config = {"model": {"type": "Gaussian"} | QUICK, "interp": interp}
    write_model(piff, tmp_path / "a.piff", config)
    with pytest.raises(InputError, match="KNN interpolation, which is not read"):
        read_psf(tmp_path / "a.piff")


# From Piff's own tests: draw(x=103.3, y=592.0).array[23:26, 22:25].
DES = {
    "D00240560": [
        [0.02920381, 0.03528429, 0.03267081],
        [0.03597827, 0.04419591, 0.04229439],
        [0.03001573, 0.03743261, 0.03300782],
    ],
    "D00232418": [
        [0.03305565, 0.04500969, 0.0395154],
        [0.03765249, 0.05419811, 0.04867231],
        [0.02734579, 0.0418797, 0.03928504],
    ],
}


@pytest.mark.parametrize("name", DES)
def test_des_models(data_dir, name):
    psf = read_psf(next(data_dir.glob(f"piff_des/{name}*")))
    x, y = np.meshgrid([-1.3, -0.3, 0.7], [-1, 0, 1])
    assert_allclose(psf.at(102.3, 591)(x, y), DES[name], rtol=0.01)


def test_a_model_without_its_stars(data_dir, tmp_path):
    with fits.open(next(data_dir.glob("piff_des/D00240560*"))) as hdus:
        del hdus["psf_stars"]
        hdus.writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match="table of stars"):
        read_psf(tmp_path / "a.fits")

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError
from astropy_shapelets.imaging.exposure import Exposure

IMAGE = np.arange(35.0).reshape(5, 7)
BAD = IMAGE % 11 == 3
SIGMA = 1 + IMAGE / 10


def make(data, error=None, mask=None):
    return Exposure(data, error=error, mask=mask)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", list("BbHhIiQqefd"))
def test_every_type_reads_as_native_doubles(kind, order):
    data = Exposure(IMAGE.astype(order + kind)).read().data
    assert data.dtype == np.dtype(float)
    assert_array_equal(data, IMAGE)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: a[None, None],
        lambda a: a[:, :, None],
        lambda a: a * u.Jy,
        lambda a: CCDData(a, unit="adu"),
        lambda a: a.tolist(),
    ],
)
def test_every_layout_reads_alike(form):
    assert_array_equal(Exposure(form(IMAGE)).read().data, IMAGE)


@pytest.mark.parametrize(
    "arguments",
    [
        (IMAGE, None, BAD),
        (IMAGE, None, BAD * np.int16(-32768)),
        (IMAGE, None, np.where(BAD, np.nan, 0)),
        (np.ma.array(IMAGE, mask=BAD),),
        (Masked(IMAGE * u.Jy, mask=BAD),),
        (NDData(IMAGE, mask=BAD),),
        (NDData(IMAGE, mask=BAD & (IMAGE > 9)), None, BAD & (IMAGE <= 9)),
        (np.where(BAD, np.nan, IMAGE),),
        (np.where(BAD, -np.inf, IMAGE),),
        (IMAGE, np.where(BAD, np.inf, 1)),
        (IMAGE, np.where(BAD, 0, 1)),
        (IMAGE, np.ma.array(SIGMA, mask=BAD)),
        (IMAGE, InverseVariance(np.where(BAD, 0, 1))),
        (IMAGE, VarianceUncertainty(np.where(BAD, -1, 1))),
    ],
)
def test_every_way_to_mark_a_bad_pixel(arguments):
    pixels = make(*arguments).read()
    assert_array_equal(pixels.bad, BAD)
    assert_array_equal(pixels.data, np.where(BAD, 0, IMAGE))


@pytest.mark.parametrize(
    "error",
    [
        SIGMA,
        1000 * SIGMA * u.mJy,
        StdDevUncertainty(SIGMA),
        VarianceUncertainty(1e6 * SIGMA**2, unit="mJy2"),
        InverseVariance(1e-6 / SIGMA**2, unit="mJy-2"),
        CCDData(1000 * SIGMA, unit="mJy"),
    ],
)
def test_noise_becomes_one_sigma_in_the_unit_of_the_data(error):
    assert_allclose(Exposure(IMAGE * u.Jy, error=error).read().error, SIGMA)


def test_nddata_supplies_its_own_noise():
    image = CCDData(IMAGE, unit="Jy", uncertainty=VarianceUncertainty(SIGMA**2))
    assert_allclose(Exposure(image).read().error, SIGMA)
    assert Exposure(image, error=2).read().error == 2


def test_companions_given_with_a_frame_are_not_dropped():
    exposure = Exposure(
        Exposure(IMAGE, error=3.0, wcs="old"), error=SIGMA, mask=BAD, wcs="new"
    )
    assert_array_equal(exposure.read().bad, BAD)
    assert_allclose(exposure.read().error[~BAD], SIGMA[~BAD])
    assert exposure.wcs == "new"


def test_reading_leaves_the_inputs_alone():
    data, error = np.where(BAD, np.nan, IMAGE), SIGMA.copy()
    pixels = Exposure(data, error=error).read((slice(0, 3), slice(2, 6)))
    pixels.data[:] = pixels.error[:] = -1
    assert_array_equal(data, np.where(BAD, np.nan, IMAGE))
    assert_array_equal(error, SIGMA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((IMAGE, SIGMA.T), r"error has shape \(7, 5\)"),
        ((IMAGE, None, BAD[1:]), r"mask has shape \(4, 7\)"),
        ((np.zeros((2, 5, 7)),), "one 2-D image"),
        ((np.zeros((0, 7)),), "one 2-D image"),
        ((IMAGE * 1j,), "real numbers"),
        (("image.fits",), "read_image"),
        ((IMAGE, -1), "positive"),
        ((IMAGE * u.Jy, 1 * u.m), "convert"),
        ((IMAGE, BAD), "mask"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        make(*arguments)


def test_cutouts_and_hdus_are_images():
    from astropy.io import fits
    from astropy.nddata import Cutout2D
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    image = np.arange(1.0, 49).reshape(6, 8)
    cutout = Cutout2D(image * u.Jy, (3, 2), 3, wcs=wcs)
    exposure = Exposure(cutout, error=Cutout2D(image * u.mJy, (3, 2), 3))
    assert (exposure.unit, exposure.wcs) == (u.Jy, cutout.wcs)
    assert np.allclose(exposure.read().error, image[1:4, 2:5] / 1000)
    for kind in (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU):
        exposure = Exposure(kind(image, wcs.to_header()), mask=kind(image // 48))
        assert exposure.wcs["CTYPE1"] == "RA---TAN"
        assert exposure.read().data.sum() == image.sum() - 48
    assert Exposure(fits.ImageHDU(image)).wcs is None
    with pytest.raises(InputError, match="no pixels"):
        Exposure(fits.PrimaryHDU())
    with pytest.raises(InputError, match="one of its HDUs"):
        Exposure(fits.HDUList([fits.PrimaryHDU(image)]))

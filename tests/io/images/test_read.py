import bz2
import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, read_image

IMAGE = np.random.default_rng(1).integers(0, 100, (40, 50)).astype(float)
BAD = IMAGE == 7
SIGMA = 1 + IMAGE / 50
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
SKY |= {"CD1_1": -1e-4, "CD1_2": 2e-5, "CD2_1": 2e-5, "CD2_2": 1e-4}


def extension(data, name=None, ver=None, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name=name, ver=ver)


def spoil_card(path, keyword, text):
    content = path.read_bytes()
    start = content.index(keyword.ljust(8).encode() + b"=")
    path.write_bytes(
        content[:start] + text.ljust(80).encode("latin-1") + content[start + 80 :]
    )
    return path


@pytest.mark.parametrize("kind", list("BbHhIiQqfd"))
def test_every_pixel_type(save, kind):
    assert_array_equal(
        read_image(save(fits.PrimaryHDU(IMAGE.astype(kind)))).data, IMAGE
    )


@pytest.mark.parametrize("container", [fits.PrimaryHDU, fits.CompImageHDU])
def test_bscale_bzero_and_blank(save, container):
    hdu = container(np.where(BAD, -999, 4 * IMAGE - 40).astype("i2"))
    hdu.header.update(BSCALE=0.25, BZERO=10.0, BLANK=-999)
    assert_array_equal(read_image(save(hdu)).data, np.where(BAD, np.nan, IMAGE))


@pytest.mark.parametrize(
    "hdus",
    [
        [extension(IMAGE)],
        [fits.PrimaryHDU(IMAGE[None, None])],
        [fits.CompImageHDU(IMAGE.astype("u2"))],
        [fits.CompImageHDU(IMAGE, compression_type="GZIP_2", quantize_level=0)],
        [fits.PrimaryHDU(IMAGE), extension(IMAGE[0]), fits.BinTableHDU()],
        [extension(0 * IMAGE, "BACKGROUND"), extension(IMAGE, "N2")],
        [fits.PrimaryHDU(0 * IMAGE), extension(IMAGE, "SCI")],
    ],
)
def test_the_science_image_is_found(save, hdus):
    assert_array_equal(read_image(save(*hdus)).data, IMAGE)


@pytest.mark.parametrize("module", [gzip, bz2])
def test_compressed_files(save, module):
    path = save(extension(IMAGE))
    packed = module.compress(path.read_bytes())
    path.write_bytes(packed)
    assert_array_equal(read_image(path).data, IMAGE)
    path.write_bytes(packed[:-30])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize(
    ("name", "noise"), [("ERR", SIGMA), ("VARIANCE", SIGMA**2), ("WHT", SIGMA**-2)]
)
@pytest.mark.parametrize("style", ["versions", "prefixes", "order", "grouped"])
def test_each_chip_gets_its_own_noise_and_mask(save, name, noise, style):
    hdus = []
    for chip, planes in enumerate([(-IMAGE, 9 * noise, ~BAD), (IMAGE, noise, BAD)], 1):
        for role, plane in zip(("SCI", name, "DQ"), planes, strict=True):
            label = f"CCD{chip}.{role}" if style == "prefixes" else role
            version = chip if style == "versions" else None
            hdus.append(extension(plane * np.uint16(1), label, version))
    if style in ("versions", "grouped"):
        hdus = hdus[::3] + hdus[1::3] + hdus[2::3]
    path = save(*hdus)
    image = read_image(path, hdu=2 if style in ("versions", "grouped") else 4)
    assert_array_equal(image.mask, BAD)
    assert_allclose(image.uncertainty.array[~BAD], SIGMA[~BAD])
    with pytest.raises(InputError, match="choose one with hdu"):
        read_image(path)


@pytest.mark.parametrize(
    "uncertainty",
    [
        StdDevUncertainty(SIGMA),
        VarianceUncertainty(SIGMA**2),
        InverseVariance(SIGMA**-2),
    ],
)
def test_files_written_by_ccddata(tmp_path, uncertainty):
    CCDData(IMAGE, unit="Jy", uncertainty=uncertainty, mask=BAD).write(
        tmp_path / "a.fits"
    )
    image = read_image(tmp_path / "a.fits")
    assert image.unit == u.Jy
    assert_array_equal(image.mask, BAD)
    assert_allclose(image.uncertainty.array[~BAD], SIGMA[~BAD])


def test_a_weight_extension_masks_even_beside_an_error(save):
    path = save(
        extension(IMAGE, "SCI"), extension(SIGMA, "ERR"), extension(1.0 - BAD, "WHT")
    )
    assert_array_equal(read_image(path).mask, BAD)


@pytest.mark.parametrize(
    ("kind", "power"), [("error", 1), ("variance", 2), ("weight", -2)]
)
def test_separate_noise_files_are_matched_by_chip_name(save, kind, power):
    path = save(extension(IMAGE, "N1"), extension(IMAGE, "N2"))
    noise = save(extension(SIGMA**power, "N2"), extension(IMAGE, "N1"), name="n.fits")
    for source in (noise, f"{noise}[1]"):
        assert_allclose(
            read_image(path, hdu="n2", **{kind: source}).uncertainty.array, SIGMA
        )
    assert_allclose(read_image(f"{path}[2]", **{kind: 3.0**power}).uncertainty.array, 3)


def test_an_error_file_in_another_unit_is_converted(save):
    noise = save(extension(1000 * SIGMA, BUNIT="mJy"), name="n.fits")
    image = read_image(save(extension(IMAGE, BUNIT="Jy")), error=noise)
    assert_allclose(image.uncertainty.array, SIGMA)


@pytest.mark.parametrize("kind", ["i2", "u2", "u4", "u8", "f4"])
def test_mask_bits(save, kind):
    path = save(extension(IMAGE))
    mask = save(extension((BAD + 4 * (IMAGE > 50)).astype(kind)), name="mask.fits")
    assert_array_equal(read_image(path, mask=mask).mask, BAD | (IMAGE > 50))
    assert_array_equal(read_image(path, mask=mask, mask_bits=1).mask, BAD)
    assert_array_equal(read_image(path, mask=mask, mask_bits=~1).mask, IMAGE > 50)


def test_a_mask_plane_that_marks_detections_does_not_hide_them(save):
    mask = extension((BAD + 32 * (IMAGE > 50)).astype("i4"), "MASK")
    mask.header["HIERARCH MP_DETECTED"] = 5
    assert_array_equal(read_image(save(extension(IMAGE, "IMAGE"), mask)).mask, BAD)


@pytest.mark.parametrize(
    ("keyword", "card"),
    [
        ("OBJECT", "OBJECT  = 'unclosed"),
        ("OBJECT", "CREATED = Mon Oct 26 1992"),
        ("OBJECT", "ESO-LOG 00:00:00> DATE = '1992'"),
        ("OBJECT", "OBJECT  = 'caf\xe9'"),
        ("OBJECT", "DATE-OBS= '19/09/98'"),
        ("OBJECT", "EQUINOX = 'J2000'"),
        ("OBJECT", "BUNIT   = 'ELECTRONS/S/???'"),
        ("OBJECT", "BLANK   = 7"),
        ("CD1_2", "CD1_2   = '2e-5'"),
        ("CD1_2", "CD1_2   = 2.0d-5"),
    ],
)
def test_broken_cards_leave_the_pixels_and_wcs_intact(save, keyword, card):
    image = read_image(
        spoil_card(save(extension(IMAGE, OBJECT="x", **SKY)), keyword, card)
    )
    assert_array_equal(image.data, IMAGE)
    assert_allclose(
        image.wcs.all_pix2world(40, 30, 0),
        WCS(SKY).all_pix2world(40, 30, 0),
        rtol=1e-12,
    )


@pytest.mark.parametrize(
    ("keyword", "card"),
    [
        ("CD1_2", "CD1_2   = 2e-5x"),
        ("CD1_1", "CD1_1   = 4e-6"),
        ("CTYPE1", "CTYPE1  = 'RA---XYZ'"),
    ],
)
def test_a_broken_wcs_is_dropped_aloud(save, keyword, card):
    path = spoil_card(save(extension(IMAGE, **SKY)), keyword, card)
    with pytest.warns(ShapeletsWarning, match="pixel axes"):
        assert read_image(path).wcs is None


def test_wcs_with_spare_axes_and_distortion_or_in_the_first_hdu(save):
    cards = SKY | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
    cards |= {
        "CRPIX1": 5,
        "CRPIX2": 9,
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 1e-4,
        "B_1_1": 1e-4,
    }
    expected = WCS(fits.Header(cards)).all_pix2world(40, 30, 0)
    for hdus in (
        [extension(IMAGE[None, None], CTYPE3="FREQ", CTYPE4="STOKES", **cards)],
        [fits.PrimaryHDU(header=fits.Header(cards)), extension(IMAGE)],
    ):
        assert_allclose(
            read_image(save(*hdus)).wcs.all_pix2world(40, 30, 0), expected, rtol=1e-12
        )


@pytest.mark.parametrize("length", [10, 2900, 6000, 20000, 23100, 30000])
def test_a_file_cut_anywhere_is_refused(save, length):
    path = save(extension(IMAGE, "SCI"), extension(SIGMA, "ERR"))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


def test_a_cut_tile_compressed_file_is_refused(save):
    path = save(fits.CompImageHDU(IMAGE))
    path.write_bytes(path.read_bytes()[:6500])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


def test_missing_padding_and_trailing_bytes_are_harmless(save):
    path = save(fits.PrimaryHDU(IMAGE))
    content = path.read_bytes()
    for changed in (content[: 2880 + IMAGE.nbytes], content + b"\0" * 100):
        path.write_bytes(changed)
        assert_array_equal(read_image(path).data, IMAGE)


def test_unusable_files_are_explained(save, tmp_path):
    (tmp_path / "text.fits").write_text("<html>404</html>")
    (tmp_path / "empty.fits").touch()
    good, small = save(extension(IMAGE)), save(extension(IMAGE[1:]), name="small.fits")
    two = save(extension(IMAGE), extension(IMAGE), name="two.fits")
    for path, options, message in [
        (tmp_path / "absent.fits", {}, "does not exist"),
        (tmp_path, {}, "is a folder"),
        (tmp_path / "text.fits", {}, "not a FITS file"),
        (tmp_path / "empty.fits", {}, "is empty"),
        (save(fits.BinTableHDU(), name="table.fits"), {}, "no 2-D image"),
        (save(extension(np.zeros((3, 9, 9))), name="cube.fits"), {}, "one 2-D image"),
        (save(extension(IMAGE, "ERR"), name="err.fits"), {}, "--hdu"),
        (good, {"hdu": 5}, "its images are HDU 1"),
        (good, {"mask": small}, r"small.fits\[1\] has shape \(39, 50\)"),
        (good, {"weight": two}, r"two.fits\[1\]"),
        (good, {"weight": good}, "is the image itself"),
        (good, {"weight": 1, "error": 1}, "only one"),
    ]:
        with pytest.raises(InputError, match=message):
            read_image(path, **options)

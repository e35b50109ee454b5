"""Any header and any layout of HDUs gives the right pixels, or an `InputError`."""

import re
import warnings
from contextlib import suppress

import numpy as np
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    read_catalog,
    read_image,
    read_psf,
)
from astropy_shapelets.imaging.wcs import sky_position
from astropy_shapelets.io.images.header import read_band, read_zero_point

IMAGE = np.arange(1.0, 49).reshape(6, 8)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
SKY |= {"CRPIX1": 1.0, "CRPIX2": 1.0, "CD1_1": -1e-4, "CD2_2": 1e-4}
# Every keyword that the readers look at, but for those that size the file.
KEYWORDS = [*SKY, "BSCALE", "BZERO", "BLANK", "BSOFTEN", "BOFFSET", "BUNIT", "EXTNAME"]
KEYWORDS += re.findall(
    r"\w+",
    """EXTVER EXTTYPE INHERIT UTYPE HDUCLAS2 HDUCLAS3 SATURATE FILTER PUPIL MAGZERO
    MAGZPT EXPTIME PHOTFLAM PHOTPLAM PHOTMJSR PIXAR_SR FLUXMAG0 AR_HDU EQUINOX RADESYS
    A_ORDER B_ORDER A_2_0 PV1_1 PV2_1 CUNIT1 CDELT1 CROTA2 LONPOLE CTYPE1A CTYPE3
    WCSAXES NDRIZIM OVERSAMP PIXELSCL NXPSFS DET_YX0 BIT01 MP_FAKE MBIT_3 MSKNAM00
    MSKVAL00 TELESCOP""",
)
VALUES = st.one_of(
    st.sampled_from(["T", "F", "", "0", "-1", "2", "1E999", "1E-320", "1D3", "(1, 2)"]),
    st.sampled_from(
        ["SCI", "MASK", "MJy/sr", "nJy", "DN/s", "ELON-TAN", "FK4", "0", ""]
    ).map(repr),
    st.floats().map(lambda value: repr(value).upper()),
    st.text(st.characters(min_codepoint=1, max_codepoint=255), max_size=12),
)
NOISE_NAMES = {"ERR": 1, "RMS": 1, "VARIANCE": 2, "WHT": -2, "IVAR": -2}


def calmly():
    return warnings.catch_warnings(action="ignore", category=ShapeletsWarning)


def write(path, hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


@given(st.dictionaries(st.sampled_from(KEYWORDS), VALUES, max_size=4), st.booleans())
def test_any_cards(folder, odd, in_mask):
    """Put odd cards in the header of an image or of its mask."""
    spare = {f"SPARE{n}": 0 for n in range(len(odd))}
    sound = {key: value for key, value in SKY.items() if in_mask or key not in odd}
    path = write(folder / "a.fits", [fits.ImageHDU(IMAGE, fits.Header(sound | spare))])
    mask = write(
        folder / "m.fits", [fits.ImageHDU(np.zeros((6, 8), "i2"), fits.Header(spare))]
    )
    target = mask if in_mask else path
    content = target.read_bytes()
    for name, (keyword, value) in zip(spare, odd.items(), strict=True):
        start = content.index(f"{name:8}=".encode())
        card = f"{keyword:8}= {value}".ljust(80).encode("latin-1")
        content = content[:start] + card + content[start + 80 :]
    target.write_bytes(content)
    with calmly(), suppress(InputError):
        read_psf(path)
    with calmly(), suppress(InputError):
        image = read_image(path, mask=mask)
        if not odd.keys() & {"BSCALE", "BZERO", "BLANK", "BSOFTEN"}:
            assert_array_equal(image.data, IMAGE)
        if in_mask or odd.keys() <= {"BUNIT", "FILTER", "MAGZERO", "EXTVER", "INHERIT"}:
            assert_allclose(np.ravel(sky_position(image.wcs, 0, 0)), [10, 20])
        zero_point = read_zero_point(image.meta, image.unit, image.wcs)
        assert zero_point is None or np.isfinite(zero_point)
        assert read_band(image.meta) != ""


@st.composite
def layouts(draw):
    """Return the planes of some chips, each filled with its chip's number."""
    style = draw(st.sampled_from(["version", "prefix", "suffix", "order", "exttype"]))
    noise = draw(st.sampled_from([None, *NOISE_NAMES]))
    roles = ["SCI", noise, draw(st.sampled_from([None, "DQ", "MASK"]))]
    roles += [draw(st.sampled_from([None, "CTX", "AREA", "VAR_FLAT"]))]
    chips = draw(st.lists(st.integers(1, 12), min_size=1, max_size=3, unique=True))
    planes = [(chip, role) for chip in chips for role in roles if role]
    if style in ("version", "prefix", "suffix"):
        planes = draw(st.permutations(planes))
    elif draw(st.booleans()):
        planes.sort(key=lambda plane: roles.index(plane[1]))
    hdus = []
    for chip, role in planes:
        data = np.full((6, 8), float(chip) ** NOISE_NAMES.get(role, 1))
        if role in ("DQ", "MASK"):
            data = np.uint8(chip == IMAGE)
        name = {"prefix": f"CCD{chip}.{role}", "suffix": f"{role}_{chip}"}.get(
            style, role
        )
        cards = {"EXTTYPE" if style == "exttype" else "EXTNAME": name}
        hdus.append(
            fits.ImageHDU(
                data, fits.Header(cards), ver=chip if style == "version" else None
            )
        )
    return hdus, planes


@given(layouts())
def test_each_chip_gets_its_own_planes(folder, layout):
    hdus, planes = layout
    path, roles = write(folder / "b.fits", hdus), {role for _, role in planes}
    for index, (chip, role) in enumerate(planes, start=1):
        if role == "SCI":
            image = read_image(path, hdu=index)
            assert image.data[-1, -1] == chip
            assert_array_equal(
                image.mask, (chip == IMAGE) & bool(roles & {"DQ", "MASK"})
            )
            if roles & NOISE_NAMES.keys():
                assert_allclose(image.uncertainty.array[-1, -1], chip)
            else:
                assert image.uncertainty is None


@given(st.integers(0, 8 * 2880), st.binary(max_size=4), st.booleans())
def test_any_damage(folder, start, junk, is_cut):
    columns = [fits.Column(name, "D", array=[1.0, 2.0]) for name in "xy"]
    hdus = [
        fits.ImageHDU(IMAGE, fits.Header(SKY)),
        fits.BinTableHDU.from_columns(columns),
    ]
    content = write(path := folder / "c.fits", hdus).read_bytes()
    # Most bytes are padding, so aim at the cards and numbers that start each block.
    start = start // 2880 % 5 * 2880 + start % 1200
    rest = b"" if is_cut else junk + content[start + len(junk) :]
    path.write_bytes(content[:start] + rest)
    for read in (read_psf, read_catalog, read_image):
        with calmly(), suppress(InputError):
            found = read(path)
            if is_cut and read is read_image:
                assert_array_equal(found.data, IMAGE)

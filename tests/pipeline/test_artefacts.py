"""The whole measurement, on images with artefacts, against the same without."""

import numpy as np
import pytest
from scipy import ndimage

from astropy_shapelets import (
    InputError,
    MaskReason,
    ShapeletsWarning,
    ShearEstimator,
    draw_bright_star,
    draw_cosmic_rays,
    draw_hot_pixels,
    draw_stripes,
    draw_trail,
    measure_image,
    read_image,
)
from astropy_shapelets.imaging.artefacts.search import KINDS, ArtefactSearch
from astropy_shapelets.imaging.exposure import Exposure
from astropy_shapelets.imaging.sky import remove_sky

SHAPE = (300, 341)


@pytest.fixture(scope="module")
def measure(field):
    """Measure the field with something added, in units of its sky's noise."""

    def run(extra=0.0, **options):
        options = {"psf": field.psf_image(), "checks": False} | options
        return measure_image(field.data + field.error.min() * extra, **options)

    return run


@pytest.fixture(scope="module")
def clean(measure):
    return measure(artefacts=False)


def sums(result):
    """Return the response, and the ellipticities that a bias of any kind would move."""
    table = result.catalog
    return np.array([table["r11"].sum(), table["e1"].sum(), table["e2"].sum()])


def test_a_clean_field_is_left_exactly_as_it_is(measure, clean):
    result = measure()
    assert not any(result.catalog.meta["artefacts"].values())
    np.testing.assert_array_equal(sums(result), sums(clean))


@pytest.mark.filterwarnings("ignore::astropy_shapelets.ShapeletsWarning")
@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        ("hot_pixels", lambda: draw_hot_pixels(SHAPE, 60, seed=1, heights=(30, 200))),
        ("cosmic_rays", lambda: draw_cosmic_rays(SHAPE, 40, seed=1)),
        ("trails", lambda: draw_trail(SHAPE, 170, 150, 6)),
        ("stripes", lambda: draw_stripes(SHAPE, seed=1, rms=1.0)),
    ],
)
def test_each_kind_spoils_the_sums_only_if_it_is_left_in(measure, clean, kind, extra):
    others = [name for name in KINDS if name != kind]
    treated, left = measure(extra()), measure(extra(), artefacts=others)
    harm, remains = (np.abs(sums(r) - sums(clean)).max() for r in (left, treated))
    assert remains < harm / 5 and remains < 0.05 * sums(clean)[0]
    assert treated.catalog.meta["artefacts"][kind] > 0
    assert left.catalog.meta["artefacts"][kind] == 0


def test_every_masked_pixel_has_its_reason(measure, field):
    mask = np.zeros(SHAPE, bool)
    mask[:, 20] = True
    extra = draw_bright_star(SHAPE, 240, 200, fwhm=3.5, spike_length=60, halo_radius=0)
    extra[50, 60] += 500
    result = measure(extra, mask=mask, saturation=3e4 * field.error.min())
    reasons = result.mask_reasons
    np.testing.assert_array_equal(reasons > 0, result.mask)
    assert (
        reasons[5, 20] == MaskReason.INPUT and reasons[50, 60] == MaskReason.HOT_PIXEL
    )
    assert (
        reasons[200, 240] & MaskReason.NO_SIGNAL and reasons[200, 240] & MaskReason.HALO
    )
    assert reasons[230, 270] == MaskReason.SPIKE


@pytest.mark.parametrize("blur", [0, 0.8])
def test_hits_that_outnumber_the_stars_are_not_taken_for_them(measure, clean, blur):
    hits = draw_hot_pixels(SHAPE, 100, seed=2, heights=(100, 3000))
    result = measure(ndimage.gaussian_filter(hits, blur), psf=None, psf_regions=False)
    fwhm = clean.catalog.meta["psf_fwhm"]
    assert result.catalog.meta["psf_fwhm"] == pytest.approx(fwhm, rel=0.02)
    assert result.mask[hits > 0].mean() > 0.9


def test_the_estimator_alone_warns_of_hits_and_not_without_them(field):
    estimator = ShearEstimator(field.psf_image())
    estimator.measure(field.data)
    hits = field.error.min() * draw_hot_pixels(SHAPE, 10, seed=3, heights=(60, 1000))
    with pytest.warns(ShapeletsWarning, match="sharper than the PSF"):
        estimator.measure(field.data + hits)


def test_an_unknown_kind_is_refused(measure):
    with pytest.raises(InputError, match=r"cosmic_rays.*'cosmics'"):
        measure(artefacts=["cosmics"])


def test_the_bright_star_of_a_real_frame_has_four_spikes(data_dir):
    frame = read_image(data_dir / "sdss_frame/frame-r-000094-1-0012.fits.bz2")
    flat = remove_sky(Exposure(frame.data[700:, 1000:]), 128, trust_error=False)
    found = ArtefactSearch(flat, KINDS).given_psf(3.2, 3.5).artefacts
    assert (found.count(MaskReason.HALO), found.count(MaskReason.SPIKE)) == (1, 4)
    spikes = [band for band in found.bands if band.reason == MaskReason.SPIKE]
    angles = [np.degrees(np.arctan2(b.y1 - b.y0, b.x1 - b.x0)) % 90 for b in spikes]
    assert angles == pytest.approx([45] * 4, abs=4)


def test_the_large_galaxies_of_a_real_space_image_are_no_trails_or_stars(data_dir):
    (path,) = data_dir.glob("jwst_nircam_f200w/*stamp.fits")
    image = read_image(path, error=path.with_suffix(".noise.fits"))
    flat = remove_sky(Exposure(image), 128, trust_error=True)
    found = ArtefactSearch(flat, KINDS).given_psf(1.8, 2.1).artefacts
    assert not (found.bands or found.subtracted) and len(found.spots.x) < 30

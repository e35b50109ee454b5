"""STScI's grids: each plane at its own place, on its own detector."""

from itertools import product

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel

from astropy_shapelets import InputError, ShapeletsWarning, read_psf
from astropy_shapelets.io.images.chips import Chip
from astropy_shapelets.io.psf.read import read_psf_for

# STPSF computes its PSFs in this order of (x, y).
PLACES = list(product((0.0, 1000.0, 2047.0), repeat=2))


def marked(places):
    """Return planes whose first two samples say where they belong."""
    planes = np.ones((len(places), 8, 8))
    planes[:, 0, :2] = places
    return planes


def write_stpsf(path, order=PLACES, form="({}, {})", **cards):
    cards |= {f"DET_YX{n}": form.format(y, x) for n, (x, y) in enumerate(PLACES)}
    fits.writeto(path, marked(order), fits.Header(cards | {"OVERSAMP": 2}))
    return path


@pytest.mark.parametrize(
    ("cards", "is_sorted"),
    [
        ({}, False),
        ({"VERSION": "0.9.1"}, False),
        ({"VERSION": "1.2.1", "DATE": "2025-03-01T10:00:00"}, False),
        ({"VERSION": "1.2.2.dev20+gabc", "DATE": "2023-11-01T10:00:00"}, False),
        ({"VERSION": "1.3.0"}, True),
        ({"VERSION": "1.4.0", "form": "(np.float64({}), np.float64({}))"}, True),
        ({"VERSION": "2.2.0"}, True),
    ],
)
def test_stpsf_s_planes_before_and_after_it_sorted_them(tmp_path, cards, is_sorted):
    order = sorted(PLACES, key=lambda xy: xy[::-1]) if is_sorted else PLACES
    grid = read_psf(write_stpsf(tmp_path / "grid.fits.bz2", order, **cards))
    assert_array_equal(grid.data[:, 0, :2], grid.grid_xypos)
    assert_array_equal(grid.oversampling, [2, 2])


def test_a_version_that_could_have_either_order(tmp_path):
    path = write_stpsf(tmp_path / "a.fits", VERSION="1.2.2.dev90", DATE="2024-01-05")
    with pytest.warns(ShapeletsWarning, match="may or may not"):
        read_psf(path)


def test_a_subarray_another_detector_and_a_mosaic(tmp_path):
    path = write_stpsf(tmp_path / "a.fits", DETECTOR="NRCA1")
    for cards in ({"SUBSTRT1": 101, "SUBSTRT2": 51}, {"LTV1": -100, "LTV2": -50}):
        grid = read_psf_for(Chip(cards=cards | {"DETECTOR": "NRCA1"}), path)
        assert_array_equal(grid.data[:, 0, :2] - [100, 50], grid.grid_xypos)
    with pytest.warns(ShapeletsWarning, match="for DETECTOR NRCA1, but .* NRCB2"):
        read_psf_for(Chip(cards={"DETECTOR": "NRCB2"}), path)
    with pytest.warns(ShapeletsWarning, match="image is resampled"):
        read_psf_for(Chip(cards={"S_RESAMP": "COMPLETE"}), path)


def write_stdpsf(path, xs, ys):
    cards = {"NXPSFS": len(xs), "NYPSFS": len(ys)}
    for prefix, values in (("IPSFX", xs), ("JPSFY", ys)):
        cards |= {f"{prefix}{n:02}": v for n, v in enumerate([*values, 9999], start=1)}
    fits.writeto(path, marked([(x, y) for y in ys for x in xs]), fits.Header(cards))
    return path


def assert_same(ours, path, detector_id):
    theirs = GriddedPSFModel.read(str(path), format="stdpsf", detector_id=detector_id)
    assert_array_equal(ours.data, theirs.data)
    assert_array_equal(ours.grid_xypos, theirs.grid_xypos)
    assert_array_equal(ours.oversampling, theirs.oversampling)


@pytest.mark.parametrize(
    ("xs", "ys", "headers"),
    [
        (
            range(0, 4097, 512),
            [*range(0, 2049, 512), *range(2048, 4097, 512)],
            [{"DETECTOR": "WFC", "CCDCHIP": 2}, {"DETECTOR": "WFC", "CCDCHIP": 1}],
        ),
        (
            [50, 425, 800, 850, 1225, 1600],
            [50, 425, 800, 850, 1225, 1600],
            [{"DETECTOR": number} for number in (1, 2, 3, 4)],
        ),
    ],
)
def test_hubble_s_detectors_match_photutils(tmp_path, xs, ys, headers):
    path = write_stdpsf(tmp_path / "grid.fits", xs, ys)
    for place, cards in enumerate(headers):
        assert_same(read_psf_for(Chip(cards=cards), path), path, place + 1)
        assert_same(read_psf(path, chip=place), path, place + 1)


def test_nircam_s_detectors_match_photutils(data_dir):
    path = data_dir / "stsci_psf_grids/STDPSF_NRCSW_F150W_mock.fits"
    for number, (module, place) in enumerate(product("AB", "1234"), start=1):
        name = f"NRC{module}{place}"
        assert_same(read_psf_for(Chip(cards={"DETECTOR": name}), path), path, number)
        assert_same(read_psf(path, chip=name.lower()), path, number)
    with pytest.raises(InputError, match=r"--psf-chip.*NRCA1, NRCA2"):
        read_psf(path)
    with pytest.raises(InputError, match="none of them named NRCA5"):
        read_psf(path, chip="NRCA5")


def test_a_real_webbpsf_grid(data_dir):
    path = next(data_dir.glob("stsci_psf_grids/nircam*"))
    grid = read_psf(path)
    # The header puts plane 1 at (y, x) = (2047, 0).
    [place] = np.flatnonzero((np.array(grid.grid_xypos) == (0, 2047)).all(axis=1))
    assert_allclose(grid.data[place], fits.getdata(path)[1])

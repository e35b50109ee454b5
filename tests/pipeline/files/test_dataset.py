"""A survey whose merged catalogue is a Parquet dataset."""

import pickle

import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_array_equal

from astropy_shapelets import (
    ShapeletsWarning,
    ShearDataset,
    mean_shear,
    measure_files,
    read_catalog,
    read_dataset,
    select_sources,
)
from astropy_shapelets.io.results import read_result
from astropy_shapelets.pipeline.files.cluster import Runner


@pytest.fixture
def images(field, tmp_path):
    """The field at two places on the sky."""
    for name, ra in [("a", 150), ("b", 170)]:
        header = field.wcs.to_header()
        header["CRVAL1"] = ra
        fits.writeto(tmp_path / f"{name}.fits", field.data, header)
    return [tmp_path / "a.fits", tmp_path / "b.fits"]


def test_workers_write_the_merged_rows_and_a_rerun_keeps_them_true(
    images, psf_file, tmp_path, monkeypatch
):
    def as_if_remote(_, function, items):
        for index, item in enumerate(items):
            task, job = pickle.loads(pickle.dumps((function, item)))
            share = pickle.loads(pickle.dumps(task(job)))
            assert len(share.empty) == 0
            yield index, share

    folder, options = tmp_path / "out", {"psf": psf_file, "format": "parquet"}
    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", as_if_remote)
        summary = measure_files(images, folder, **options)
    assert isinstance(summary.catalog, ShearDataset)
    assert len(list(summary.path.glob("healpix=*"))) == 2
    merged = measure_files(images, folder, psf=psf_file)
    assert (len(summary.measured), len(merged.reused)) == (2, 2)
    assert summary.shear.g1 == pytest.approx(merged.shear.g1)
    assert summary.catalog.meta["n_galaxies"] == merged.catalog.meta["n_galaxies"]
    rows = read_dataset(summary.path).to_table()
    rows.sort(["image", "label"])
    for name in merged.catalog.colnames:
        assert_array_equal(rows[name], merged.catalog[name])

    def bright(table):
        return table["snr"] > 15

    cut, expected = (
        mean_shear(select_sources(s.catalog, bright)) for s in (summary, merged)
    )
    assert cut.g1 == pytest.approx(expected.g1)
    assert cut.g1 != pytest.approx(merged.shear.g1)

    # An image in other axes is left out, and its old rows go.
    fits.writeto(images[1], fits.getdata(images[1]), overwrite=True)
    with pytest.warns(ShapeletsWarning, match="no celestial WCS"):
        again = measure_files(images, folder, **options)
    assert len(again.reused) == 1
    assert len(again.catalog) == len(rows) / 2
    assert len(list(again.path.glob("*/*.parquet"))) == 1


def test_one_result_and_its_catalogue_may_be_parquet(images, psf_file, tmp_path):
    first = measure_files(images[0], tmp_path / "first.parquet", psf=psf_file)
    assert read_result(first.path).meta == first.catalog.meta
    Table(first.catalog["x", "y"][:40], meta={}).write(tmp_path / "places.parquet")
    assert read_catalog(tmp_path / "places.parquet").colnames == ["x", "y"]
    second = measure_files(
        images[0], tmp_path / "second.parquet", psf=psf_file, catalog=first.path
    )
    assert_array_equal(second.catalog["label"], first.catalog["label"])

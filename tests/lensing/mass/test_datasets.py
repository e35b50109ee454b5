"""A dataset must give what the same rows give as one table."""

import numpy as np
import pyarrow.dataset
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from astropy_healpix import HEALPix
from numpy.testing import assert_allclose, assert_array_equal

import astropy_shapelets as sh
from astropy_shapelets import InputError, read_dataset, write_dataset
from astropy_shapelets.io import datasets, parquet


@pytest.fixture(scope="module")
def table(lens):
    table = lens.table(3000)
    table["label"] = np.arange(len(table))
    table["ra"][:3] = np.nan
    return table


@pytest.fixture(scope="module")
def written(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    write_dataset(
        (table[start : start + 1000] for start in (0, 1000, 2000)), folder, order=10
    )
    return folder


@pytest.fixture
def dataset(written, monkeypatch):
    monkeypatch.setattr(datasets, "BATCH_ROWS", 400)
    return read_dataset(written)


def test_rows_lie_in_their_pixels_for_any_reader(table, written):
    found = (
        pyarrow.dataset.dataset(written, partitioning="hive")
        .to_table()
        .sort_by("label")
    )
    assert_array_equal(found["e1"], table["e1"])
    pixel = HEALPix(1024, "nested").lonlat_to_healpix(table["ra"][3:], table["dec"][3:])
    assert_array_equal(found["healpix"], np.r_[[-1] * 3, pixel])


def test_it_is_read_in_parts(table, dataset):
    sizes = [len(part) for part in dataset.parts(["z"])]
    assert sum(sizes) == len(dataset) == len(table)
    assert max(sizes) < 600
    whole = dataset.to_table()
    whole.sort("label")
    assert whole.meta == table.meta
    assert_array_equal(whole["dec"], table["dec"])
    assert whole["dec"].unit == u.deg


def test_a_circle_opens_only_the_files_near_it(lens, table, dataset, monkeypatch):
    opened = []
    monkeypatch.setattr(
        datasets,
        "ParquetFile",
        lambda path: opened.append(path) or parquet.ParquetFile(path),
    )
    found = dataset.to_table(["label"], center=lens.center, radius=1 * u.arcmin)
    inside = np.hypot(table["x"] - 1000, table["y"] - 2000)[3:] < 300
    assert sorted(found["label"]) == list(table["label"][3:][inside])
    near = len(opened)
    dataset.to_table()
    assert near < 0.5 * (len(opened) - near)


def test_every_statistic_is_that_of_the_table(lens, table, dataset):
    several = lens.center.directional_offset_by(0, [0, 1, 4] * u.arcmin)
    halo = {"z_source": "z", **lens.options}
    for function, arguments, options in [
        (sh.mean_shear, (), {}),
        (sh.shear_map, (), {}),
        (sh.shear_map, (), {"smoothing": 1 * u.arcmin, "local_response": True}),
        (sh.mass_map, (), {"smoothing": 1 * u.arcmin, "n_random": 10}),
        (sh.shear_profile, (lens.center,), {"local_response": False}),
        (
            sh.shear_profile,
            (several,),
            {"bins": [1, 2, 3] * u.arcmin, "covariance": True},
        ),
        (sh.excess_surface_density, (several,), {"bins": [0.2, 0.5] * u.Mpc, **halo}),
        (sh.fit_nfw, (lens.center,), {"concentration": 4, **halo}),
    ]:
        results = [
            function(source, *arguments, **options) for source in (dataset, table)
        ]
        found, expected = (
            dict(r.columns) if isinstance(r, Table) else vars(r) for r in results
        )
        numbers = [
            n for n, v in expected.items() if isinstance(v, np.ndarray | float | int)
        ]
        assert len(numbers) >= 5
        for name in numbers:
            assert_allclose(
                np.array(found[name]),
                np.array(expected[name]),
                1e-5,
                1e-9,
                err_msg=name,
            )


def test_a_function_is_applied_to_each_part_when_it_is_read(table, dataset, tmp_path):
    def north(part):
        return part[part["y"] > 2000]

    chosen = dataset.map(north)
    assert len(chosen) == len(north(table))
    assert sh.mean_shear(chosen).g2 == pytest.approx(sh.mean_shear(north(table)).g2)
    kept = write_dataset(chosen, tmp_path / "north")
    again = write_dataset(
        kept.map(lambda part: part[:0]), tmp_path / "north", overwrite=True
    )
    assert (len(again), again.colnames) == (0, table.colnames)
    assert not list((tmp_path / "north").glob("healpix=*"))
    with pytest.raises(InputError, match="no source"):
        sh.shear_map(again)


def test_a_file_keeps_masks_text_arrays_units_and_meta(tmp_path):
    table = QTable(meta={"settings": {"beta": None}, "warnings": ["é"]})
    table["ra"] = np.array([1, 2, 3], ">f4") * u.deg
    table["label"] = MaskedColumn([2**62 + 1, 0, 5], mask=[False, True, False])
    table["image"], table["bytes"] = ["a", "ü b", ""], [b"x", b"yy", b""]
    table["slopes"], table["good"] = (
        np.arange(12.0).reshape(3, 2, 2),
        [True, False, True],
    )
    parquet.write_parquet(tmp_path / "one.parquet", table)
    found = read_dataset(tmp_path / "one.parquet").to_table()
    assert found.meta == table.meta
    assert found["ra"].unit == u.deg
    for name in table.colnames[1:]:
        assert found[name].tolist() == table[name].tolist()


def test_a_file_that_astropy_wrote_is_read(tmp_path):
    table = Table({"z": MaskedColumn([1.0, 2.0], mask=[True, False])}, meta={"a": 1})
    table["ra"] = [1, 2] * u.rad
    table.write(tmp_path / "one.parquet")
    found = read_dataset(tmp_path).to_table()
    assert (found["z"].tolist(), found["ra"].unit, found.meta) == (
        [None, 2],
        u.rad,
        {"a": 1},
    )


def test_columns_that_only_some_tables_have_are_masked(tmp_path):
    tables = [Table({"ra": [5.0], "dec": [0.0], band: [7.0]}) for band in "ri"]
    found = write_dataset(tables, tmp_path).to_table()
    assert (found["r"].tolist(), found["i"].tolist()) == ([7, None], [None, 7])


def test_nothing_is_lost_or_half_read(table, tmp_path):
    def failing():
        yield table
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_dataset(failing(), tmp_path / "a")
    with pytest.raises(InputError, match="interrupted"):
        read_dataset(tmp_path / "a")
    write_dataset(table[:10], tmp_path / "a")
    with pytest.raises(InputError, match="or overwrite it"):
        write_dataset(table, tmp_path / "a")
    with pytest.raises(KeyboardInterrupt):
        write_dataset(failing(), tmp_path / "a", overwrite=True)
    assert len(read_dataset(tmp_path / "a").to_table()) == 10
    with pytest.raises(InputError, match="not a dataset"):
        write_dataset(table, tmp_path, overwrite=True)
    next((tmp_path / "a").glob("*/*.parquet")).write_bytes(b"PAR1")
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        sh.mean_shear(read_dataset(tmp_path / "a"))


def test_bad_requests_are_named(table, dataset, tmp_path):
    other = table[:5]
    other.meta = {"frame": "pixel"}
    for call, message in [
        (
            lambda: write_dataset([table, other], tmp_path / "b"),
            "differ in their frame",
        ),
        (lambda: write_dataset([], tmp_path / "c"), "no table"),
        (lambda: read_dataset(tmp_path / "none"), "neither"),
        (lambda: dataset.to_table(["flux"]), "no column flux"),
        (lambda: sh.shear_map(dataset, cell_size=100), "as angles"),
        (lambda: sh.shear_profile(dataset, (100, 100)), "as angles"),
    ]:
        with pytest.raises(InputError, match=message):
            call()

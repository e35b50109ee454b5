"""A result that is written is read back whole, in every format."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from astropy_shapelets import read_catalog
from astropy_shapelets.io.results import read_result, to_plain, write_result

TEXT = st.text(max_size=12) | st.text("# \"',\\\n\t-%:a1", max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=2)
    ),
    max_leaves=4,
)
KEYS = st.from_regex(r"[a-z][a-z_0-9]{0,20}", fullmatch=True) | TEXT
KEYS |= st.sampled_from(["naxis", "comments", "history", "extname", "date", "tform1"])
ROWS = st.lists(
    st.tuples(TEXT, st.floats(), st.integers(-(2**63), 2**63 - 1)), max_size=4
)


def is_kept_exactly(label, suffix):
    """FITS holds only ASCII, and no cell of text keeps blanks at its ends."""
    is_plain = label.isprintable() and label == label.strip()
    return suffix == ".asdf" or (is_plain and (label.isascii() or suffix == ".ecsv"))


@pytest.mark.parametrize("suffix", [".asdf", ".fits", ".ecsv"])
@given(rows=ROWS, meta=st.dictionaries(KEYS, VALUES, max_size=3))
def test_writing_then_reading(folder, suffix, rows, meta):
    table = QTable(
        rows=rows or None, names=("image", "x", "label"), dtype=(str, float, int)
    )
    table["y"], table["ra"] = table["x"], table["x"] * u.deg
    table.meta = to_plain(meta | {"frame": "sky", "version": "1"})
    write_result(path := folder / f"result{suffix}", table)
    result = read_result(path)
    assert dict(result.meta) == dict(table.meta)
    for found in (result, read_catalog(path)):
        assert found.colnames == table.colnames
        assert found["ra"].unit == u.deg
        assert_array_equal(np.ma.filled(found["x"], np.nan), table["x"])
        assert_array_equal(found["label"], table["label"])
        names = np.ma.filled(found["image"], "").astype(str)
        for name, written in zip(names, table["image"], strict=True):
            assert name == written or not is_kept_exactly(written, suffix)

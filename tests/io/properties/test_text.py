"""Any text gives the sources that were written in it, or an `InputError`."""

import csv
import io
import warnings
from contextlib import suppress

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, read_catalog
from astropy_shapelets.imaging.sources import as_sources

POSITIONS = st.lists(st.tuples(*[st.floats(-100, 30000)] * 2), min_size=1, max_size=5)
WORDS = st.text(st.characters(exclude_categories=("Cs", "Cc")), max_size=6)
PIECES = [
    *"xy,;\t |\"'#.-+eE:0123456789\n\n\n\r",
    "x,y\n",
    "ra",
    "dec",
    "nan",
    "1e999",
    "²",
]
PIECES += [
    "# %ECSV 1.0\n",
    "#   1 X_IMAGE\n#   2 Y_IMAGE\n",
    "<VOTABLE",
    "|x|y|\n",
    "٣",
]


@st.composite
def catalogues(draw):
    """Return a file's bytes, its decimal mark, and the positions that it holds."""
    delimiter = draw(st.sampled_from(",;\t| "))
    mark = draw(st.sampled_from(".,"))
    form = draw(st.sampled_from(["", ".0f", ".1f", ".3f", ".5e", ",.2f", "+.2f"]))
    names = draw(
        st.permutations(["x", "y", *draw(st.sets(st.sampled_from(["note", "id"])))])
    )
    rows, positions = [names], []
    for x, y in draw(POSITIONS):
        cells = {"x": format(x, form), "y": format(y, form)}
        positions.append([float(cell.replace(",", "")) for cell in cells.values()])
        if mark == ",":
            cells = {
                k: v.translate(str.maketrans(".,", ",.")) for k, v in cells.items()
            }
        # A line that starts with "#" is a comment, and one with "Total" a sum.
        cells |= {"note": "a" + draw(WORDS), "id": draw(st.integers(0, 10**20))}
        rows.append([cells[name] for name in names])
    stream = io.StringIO()
    ending = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    stream.write(
        draw(st.sampled_from(["", "My sources" + ending, "# x and y" + ending]))
    )
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(
        stream, delimiter=delimiter, lineterminator=ending, quoting=quoting
    ).writerows(rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))
    return stream.getvalue().encode(encoding), mark, np.array(positions)


def read_positions(path, **options):
    sources = as_sources(read_catalog(path, **options), (9, 9))
    return np.column_stack([sources.x, sources.y])


@given(catalogues())
def test_delimited_text_is_read_as_it_was_written(folder, catalogue):
    content, mark, positions = catalogue
    (path := folder / "a.csv").write_bytes(content)
    assert_array_equal(read_positions(path, decimal=mark), positions)
    try:
        found = read_positions(path)
    except InputError as error:
        assert "--decimal" in str(error)
    else:
        assert_array_equal(found, positions)


@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode)
    | st.lists(st.sampled_from(PIECES), max_size=30).map(
        lambda p: f"x,y\n{''.join(p)}".encode()
    )
    | st.binary(max_size=40)
)
def test_any_bytes_give_sources_or_an_input_error(folder, content):
    (path := folder / "b.csv").write_bytes(content)
    quiet = warnings.catch_warnings(action="ignore", category=ShapeletsWarning)
    with quiet, suppress(InputError):
        assert read_positions(path).dtype == float

"""Tables in Parquet files, whole or a batch of rows at a time."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.table import meta as headers

from .._typing import PathLike
from ..errors import InputError, import_extra
from ..shear.table import ShearTable

if TYPE_CHECKING:
    import pyarrow as pa

#: Rows that are read together. With 40 columns they take 80 MB.
BATCH_ROWS = 250_000
# Where astropy keeps a table's units and meta. So each reads the other's files.
_HEADER = b"table_meta_yaml"


def write_parquet(path: Path, table: Table) -> None:
    """Write a table of numbers and text, with its units and meta. Masked is null.

    Astropy's own writer splits a masked column in two, and its reader needs pandas.
    """
    pa, parquet = (import_extra(m, "parquet") for m in ("pyarrow", "pyarrow.parquet"))
    table, arrays = Table(table, copy=False), {}
    for name, column in table.columns.items():
        if not isinstance(column, Column) or column.dtype.kind not in "biufSU":
            raise InputError(
                f"the column {name} holds neither numbers nor text, so it cannot be "
                "written as Parquet; convert or remove it"
            )
        values = np.asarray(column, column.dtype.newbyteorder("=")).ravel()
        if values.dtype.kind == "S":
            values = np.char.decode(values, "utf-8", "replace")
        mask = np.ma.getmaskarray(column).ravel()
        array = pa.array(values, mask=mask if mask.any() else None)
        for size in column.shape[:0:-1]:
            array = pa.FixedSizeListArray.from_arrays(array, size)
        arrays[name] = array
    text = [name for name in arrays if table[name].dtype.kind in "SU"]
    header = {
        f"table::len::{n}": str(table[n].dtype.itemsize // table[n].dtype.alignment)
        for n in text
    }
    header[_HEADER.decode()] = "\n".join(headers.get_yaml_from_table(table))
    parquet.write_table(
        pa.table(arrays, metadata=header),
        path,
        row_group_size=BATCH_ROWS,
        use_dictionary=text,
    )


class ParquetFile:
    """An open Parquet file, which is closed on leaving a ``with`` block."""

    def __init__(self, path: PathLike, content: bytes | None = None) -> None:
        self._path, self._arrow = path, import_extra("pyarrow", "parquet")
        source = path if content is None else self._arrow.BufferReader(content)
        try:
            parquet = import_extra("pyarrow.parquet", "parquet")
            self._file = parquet.ParquetFile(source, pre_buffer=False)
        except (OSError, self._arrow.ArrowException) as error:
            raise self._damaged(error) from error
        self.rows: int = self._file.metadata.num_rows
        self.schema: pa.Schema = self._file.schema_arrow

    def __enter__(self) -> "ParquetFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def empty(self) -> QTable:
        """Return a table with the file's columns, units and meta, and no rows."""
        header: dict[str, Any] = {}
        if text := (self.schema.metadata or {}).get(_HEADER):
            header = headers.get_header_from_yaml(text.decode().split("\n"))
        like = Table(meta=dict(header.get("meta", {})))
        like.meta.pop("__serialized_columns__", None)
        for entry in header.get("datatype", ()):
            like[entry["name"]] = Column([], unit=entry.get("unit"))
        return _to_astropy(self.schema.empty_table(), like)

    def batches(
        self, columns: Collection[str] | None = None, schema: "pa.Schema | None" = None
    ) -> Iterator["pa.Table"]:
        """Yield some columns of a schema, in its types; null if the file lacks one."""
        fields = [
            field
            for field in schema or self.schema
            if columns is None or field.name.removesuffix(".mask") in columns
        ]
        names = [field.name for field in fields if field.name in self.schema.names]
        try:
            for batch in self._file.iter_batches(
                BATCH_ROWS, columns=names, use_threads=False
            ):
                arrays = {
                    field.name: batch[field.name].cast(field.type)
                    if field.name in names
                    else self._arrow.nulls(len(batch), field.type)
                    for field in fields
                }
                yield self._arrow.table(arrays)
        except (OSError, self._arrow.ArrowException) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self._path} cannot be read as Parquet ({error})")


def read_parquet(path: PathLike, content: bytes | None = None) -> QTable:
    """Read a file, or its bytes. Columns of neither numbers nor text are left out."""
    with ParquetFile(path, content) as file:
        empty, batches = file.empty(), list(file.batches())
    return join_batches(batches, empty) if batches else empty


def join_batches(batches: list["pa.Table"], like: Table) -> QTable:
    """Return batches as one table, with the units and meta of another."""
    return _to_astropy(import_extra("pyarrow", "parquet").concat_tables(batches), like)


def _to_astropy(batch: "pa.Table", like: Table) -> QTable:
    """Convert an Arrow table, giving it the units and meta of another."""
    found = {
        name: _to_numpy(batch[name].combine_chunks()) for name in batch.column_names
    }
    kind = ShearTable if {"e1", "r11"} <= set(found) else QTable
    table = kind(meta=like.meta)
    for name, values in found.items():
        # Astropy writes the mask of a column beside it.
        if values is None or (name.endswith(".mask") and name[:-5] in found):
            continue
        if (mask := found.get(f"{name}.mask")) is not None:
            values = np.ma.array(values, mask=mask)
        column = MaskedColumn if np.ma.is_masked(values) else Column
        unit = like[name].unit if name in like.colnames else None
        table.add_column(column(values, name=name, unit=unit, copy=False), copy=False)
    return table


def _to_numpy(array: "pa.Array") -> np.ndarray | None:
    """Return numbers or text, masked where null; `None` for anything else."""
    pa, mask = import_extra("pyarrow", "parquet"), None
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_fixed_size_list(array.type) and not array.null_count:
        inner = _to_numpy(array.flatten())
        shape = len(array), array.type.list_size
        return None if inner is None else inner.reshape(shape + inner.shape[1:])
    if array.null_count:
        mask = array.is_null().to_numpy(zero_copy_only=False)
    if str(array.type) in ("string", "large_string", "binary", "large_binary"):
        # Few distinct names fill a column, and each is converted once.
        coded = array.cast(pa.string()).fill_null("").dictionary_encode()
        values = np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]
    elif (
        pa.types.is_integer(array.type)
        or pa.types.is_floating(array.type)
        or array.type == pa.bool_()
    ):
        filled = (
            array if mask is None else array.fill_null(pa.scalar(0).cast(array.type))
        )
        values = filled.to_numpy(zero_copy_only=False, writable=True)
    else:
        return None
    return values if mask is None else np.ma.array(values, mask=mask)

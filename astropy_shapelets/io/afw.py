"""The archive of tables in which Rubin's and HSC's software stores objects.

An exposure's first header gives the number of each of its parts, such as its PSF. An
index table says of each number what class it has, and in which table and row it lies.
"""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from .images.header import Cards, read_cards, read_number, read_word

#: An object's fields by name. A pair such as ``center_x, center_y`` is one array.
Record = dict[str, Any]


class Archive:
    """The objects stored in a file; there are none if other software wrote it."""

    def __init__(self, hdus: fits.HDUList) -> None:
        self._primary = read_cards(hdus[0].header)
        self._tables: dict[float | None, fits.BinTableHDU] = {}
        for hdu in hdus:
            cards = read_cards(hdu.header) if hdu.header.get("EXTTYPE") else {}
            if read_word(cards, "EXTTYPE") == "ARCHIVE_INDEX":
                self._tables[0] = hdu
            elif read_word(cards, "EXTTYPE") == "ARCHIVE_DATA":
                self._tables[read_number(cards, "AR_CATN")] = hdu

    def __bool__(self) -> bool:
        return 0 in self._tables

    def find(self, part: str) -> tuple[str, Record] | None:
        """Return the class and fields of an exposure's part, such as its "PSF"."""
        numbers = (
            read_number(self._primary, key)
            for key in (f"ARCHIVE_ID_{part}", f"{part}_ID")
        )
        return self.get(next(filter(None, numbers), 0))

    def get(self, number: float) -> tuple[str, Record] | None:
        """Return the class and fields of the object with a number."""
        index = self._tables.get(0)
        for row in () if index is None else np.flatnonzero(index.data["id"] == number):
            entry = _read_record(index, int(row))
            if entry["cat_persistable"] <= 0:
                table = (
                    self._tables.get(entry["cat_archive"]) if entry["nrows"] else None
                )
                fields = {} if table is None else _read_record(table, entry["row0"])
                return str(entry["name"]).strip(), fields
        return None

    def read_cards(self) -> Cards:
        """Return an exposure's calibration and band, as older headers give them."""
        cards: Cards = {}
        _, calibration = self.find("PHOTOCALIB") or ("", {})
        # Only the versioned form is in nanojanskys, and its one flag means constant.
        if calibration.get("version", 0) >= 1 and np.all(calibration["flags"]):
            mean = float(calibration["calibrationMean"])
            if mean > 0:
                cards["FLUXMAG0"] = (0 * u.ABmag).to_value(u.nJy) / mean
        _, label = self.find("FILTER") or ("", {})
        if band := "".join(label.get("band", "")).strip():
            cards["FILTBAND"] = band
        return cards


def _read_record(table: fits.BinTableHDU, row: int) -> Record:
    """Return a row, with the same names whichever version of the format wrote it."""
    record = {n.replace(".", "_"): table.data[n][row] for n in table.columns.names}
    for name in [name[:-2] for name in record if name.endswith("_x")]:
        record[name] = np.array([record[f"{name}_x"], record[f"{name}_y"]])
    return record

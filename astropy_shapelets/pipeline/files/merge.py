"""Join the catalogues of several chips or images."""

import re
from collections.abc import Mapping

import numpy as np
from astropy.table import QTable, vstack

from ...shear.table import ShearTable

_SHARED = ("frame", "version", "method", "settings")
_LARGEST = ("beta", "outside_share")
# A band's flux, its error, and what a cut on it adds to the response.
_FLUX_COLUMN = re.compile(r"(q\d+_)?flux(_err)?(_.+)?")


def merge_catalogs(
    catalogs: Mapping[str, QTable], failures: Mapping[str, str]
) -> ShearTable:
    """Stack catalogues, with their names in the column ``image``.

    Shears in pixel axes cannot be added to shears in sky axes, so if there are both,
    the former are left out. ``meta["failures"]`` lists them with ``failures``.
    A flux is NaN where an image lacks it, or has in counts what others have in nJy.
    """
    failures = dict(failures)
    has_sky = any(table.meta["frame"] == "sky" for table in catalogs.values())
    kept = {}
    for name, table in catalogs.items():
        failures |= table.meta.get("failures", {})
        if has_sky and table.meta["frame"] != "sky":
            failures[name] = (
                "it has no celestial WCS but the others do, so its shear is in other "
                "axes; give it a WCS, or measure all with --pixel-axes"
            )
        else:
            kept[name] = table
    as_text = any(table["label"].dtype.kind in "SU" for table in kept.values())
    parts = [name_rows(table, name, as_text) for name, table in kept.items()]
    unscaled = find_unscaled_fluxes(kept)
    for name, part in zip(kept, parts, strict=True):
        part.remove_columns(unscaled.get(name, []))
    _add_missing_fluxes(parts)
    merged = ShearTable(vstack(parts), copy=False)
    merged.meta = _merge_meta({name: t.meta for name, t in kept.items()}, failures)
    merged.meta["warnings"] += [
        f"{name} has no zero point but other images do, so its fluxes are left out of "
        "the merged catalogue; give one with --zero-point"
        for name in unscaled
    ]
    return merged


def find_unscaled_fluxes(catalogs: Mapping[str, QTable]) -> dict[str, list[str]]:
    """Return each table's columns that are in counts while another's are in nJy."""
    units = {name: _list_flux_units(table) for name, table in catalogs.items()}
    scaled = {band for own in units.values() for band, unit in own.items() if unit}
    found = {
        name: [
            column
            for column in table.colnames
            if (match := _FLUX_COLUMN.fullmatch(column))
            and match[3] in scaled
            and not units[name][match[3]]
        ]
        for name, table in catalogs.items()
    }
    return {name: columns for name, columns in found.items() if columns}


def _list_flux_units(table: QTable) -> dict[str | None, bool]:
    """Tell, by the suffix of each band, whether its fluxes have a unit."""
    matches = filter(None, map(_FLUX_COLUMN.fullmatch, table.colnames))
    return {m[3]: table[m[0]].unit is not None for m in matches if m[2]}


def _add_missing_fluxes(parts: list[QTable]) -> None:
    """Give all parts every flux column, filled as for an unmeasured source."""
    units = {name: part[name].unit for part in parts for name in part.colnames}
    for name, unit in units.items():
        if match := _FLUX_COLUMN.fullmatch(name):
            value = 0.0 if match[1] else np.inf if match[2] else np.nan
            for part in (part for part in parts if name not in part.colnames):
                part[name] = np.full(len(part), value) * (unit or 1)


def name_rows(table: QTable, name: str, labels_as_text: bool) -> QTable:
    """Return a catalogue without its meta, and with the column ``image``."""
    part = QTable(table, copy=False)
    part.meta = {}
    if "image" not in part.colnames:
        part.add_column(np.full(len(part), name), name="image", index=0)
    if labels_as_text:
        part["label"] = np.asarray(part["label"]).astype(str)
    return part


def _merge_meta(metas: Mapping[str, dict], failures: dict[str, str]) -> dict:
    first = next(iter(metas.values()))
    meta = {key: first[key] for key in _SHARED}
    for key in _LARGEST:
        if values := [item[key] for item in metas.values() if key in item]:
            meta[key] = max(values)
    for key in ("n_stars", "n_galaxies"):
        meta[key] = sum(item[key] for item in metas.values())
    meta["inputs"] = {name: item["inputs"] for name, item in metas.items()}
    meta["warnings"] = [
        message if "failures" in item else f"{name}: {message}"
        for name, item in metas.items()
        for message in item["warnings"]
    ]
    meta["checks"] = [
        check if "failures" in item else check | {"where": f"{name}: {check['where']}"}
        for name, item in metas.items()
        for check in item.get("checks", ())
    ]
    meta["failures"] = failures
    return meta

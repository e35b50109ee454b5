"""Join the catalogues of several chips or images."""

from collections.abc import Mapping

import numpy as np
from astropy.table import QTable, vstack

from ...shear.table import ShearTable

_SHARED = ("frame", "version", "method", "settings")
_LARGEST = ("beta", "outside_share")


def merge_catalogs(
    catalogs: Mapping[str, QTable], failures: Mapping[str, str]
) -> ShearTable:
    """Stack catalogues, with their names in the column ``image``.

    Shears in pixel axes cannot be added to shears in sky axes, so if there are both,
    the former are left out. ``meta["failures"]`` lists them with ``failures``.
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
    merged = ShearTable(vstack(parts), copy=False)
    merged.meta = _merge_meta({name: t.meta for name, t in kept.items()}, failures)
    return merged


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

"""Converters for the shear estimators and their table."""

from typing import TYPE_CHECKING

from asdf.extension import SerializationContext as Context

from .base import NamedConverter, Node, detached
from .psfs import savable_psf

if TYPE_CHECKING:
    from astropy.table import QTable

    from ...shear.base import PeakEstimator

# What the schema of a shear table demands.
_REQUIRED_COLUMNS = frozenset(
    ["label", "x", "y", "snr", "e1", "e2", "r11", "r12", "r21", "r22", "flags"]
)


class EstimatorConverter(NamedConverter):
    """Save an estimator's settings, its PSF and what it has learnt."""

    def to_yaml_tree(self, estimator: "PeakEstimator", tag: str, ctx: Context) -> Node:
        """Return the node."""
        state = estimator._get_state()
        return detached(state | {"psf": savable_psf(state["psf"])})

    def from_yaml_tree(self, node: Node, tag: str, ctx: Context) -> "PeakEstimator":
        """Return the estimator."""
        return self.cls._from_state(detached(node))


class ShearTableConverter(NamedConverter):
    """Save a `ShearTable`."""

    def select_tag(self, table: "QTable", tags: list[str], ctx: Context) -> str | None:
        """Return no tag for a table that has lost columns: it is saved as a QTable."""
        return tags[0] if _REQUIRED_COLUMNS.issubset(table.colnames) else None

    def to_yaml_tree(self, table: "QTable", tag: str | None, ctx: Context) -> object:
        """Return the node."""
        from astropy.table import QTable

        table = detached(table)
        if tag is None:
            return QTable(table, copy=False)
        columns = dict(table.columns)
        return {"colnames": table.colnames, "columns": columns, "meta": table.meta}

    def from_yaml_tree(self, node: Node, tag: str, ctx: Context) -> "QTable":
        """Return the table."""
        columns = {name: node["columns"][name] for name in node["colnames"]}
        return self.cls(columns, meta=detached(node["meta"]))

"""Converters for the shear estimators and their table."""

from typing import Any

from .base import NamedConverter
from .nodes import detached
from .psfs import savable_psf

_REQUIRED_COLUMNS = frozenset(
    ["label", "x", "y", "snr", "e1", "e2", "r11", "r12", "r21", "r22", "flags"]
)


class EstimatorConverter(NamedConverter):
    """Save an estimator's settings, its PSF and what it has learnt."""

    def to_yaml_tree(self, estimator: Any, tag: str, ctx: Any) -> dict[str, Any]:
        """Return the node."""
        state = estimator._get_state()
        return detached(state | {"psf": savable_psf(state["psf"])})

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Any:
        """Return the estimator."""
        return self.cls._from_state(detached(node))


class ShearTableConverter(NamedConverter):
    """Save a `ShearTable`."""

    def select_tag(self, table: Any, tags: list[str], ctx: Any) -> str | None:
        """Return no tag for a table that has lost columns: it is saved as a QTable."""
        return tags[0] if _REQUIRED_COLUMNS.issubset(table.colnames) else None

    def to_yaml_tree(self, table: Any, tag: str | None, ctx: Any) -> Any:
        """Return the node."""
        from astropy.table import QTable

        table = detached(table)
        if tag is None:
            return QTable(table, copy=False)
        columns = dict(table.columns)
        return {"colnames": table.colnames, "columns": columns, "meta": table.meta}

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Any:
        """Return the table."""
        columns = {name: node["columns"][name] for name in node["colnames"]}
        return self.cls(columns, meta=detached(node["meta"]))


CONVERTERS = [
    EstimatorConverter("shear_estimator", "shear.estimator.ShearEstimator"),
    EstimatorConverter("linear_shear_estimator", "shear.linear.LinearShearEstimator"),
    ShearTableConverter("shear_table", "shear.table.ShearTable"),
]

"""What every model's converter saves, beyond what asdf-astropy's base class does."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any

from asdf.extension import Converter
from asdf_astropy.converters.transform import TransformConverterBase

from .extension import tag_pattern
from .nodes import detached


def parameter_values(model: Any, names: Any = ("flux", "x_0", "y_0")) -> dict[str, Any]:
    """Return the named parameters as numbers, arrays or Quantities."""
    parameters = {name: getattr(model, name) for name in names}
    return {n: p.value if p.unit is None else p.quantity for n, p in parameters.items()}


def set_keywords(node: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that make a model set, if the node holds one."""
    return {key: node[key] for key in ("n_models", "model_set_axis") if key in node}


class NamedConverter(Converter):
    """A converter between one of our tags and one of our classes."""

    def __init__(self, name: str, class_path: str) -> None:
        self._tags = [tag_pattern(name)]
        self._types = [f"astropy_shapelets.{class_path}"]

    @property
    def tags(self) -> list[str]:
        """The tags that this reads."""
        return self._tags

    @property
    def types(self) -> list[str]:
        """The class that this writes, by name so that it is imported only if used."""
        return self._types

    @property
    def cls(self) -> Any:
        """The class itself."""
        return resolve_name(self._types[0])


class ModelConverter(NamedConverter, TransformConverterBase):
    """A converter that also keeps ``meta``, the covariance and the size of a set."""

    @abstractmethod
    def describe(self, model: Any) -> dict[str, Any]:
        """Return what is particular to this kind of model."""

    @abstractmethod
    def build(self, node: dict[str, Any]) -> Any:
        """Make the model from what `describe` returned."""

    def to_yaml_tree_transform(self, model: Any, tag: str, ctx: Any) -> dict[str, Any]:
        """Return the node, less the name, constraints and bounding box."""
        _warn_of_functions(model)
        node = {"meta": model.meta} if model.meta else {}
        if len(model) > 1:
            node |= {"n_models": len(model), "model_set_axis": model.model_set_axis}
        if model.cov_matrix is not None:
            node["covariance"] = _covariance_node(model.cov_matrix)
        return detached(node | self.describe(model))

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Iterator[Any]:
        """Yield the model."""
        yield from super().from_yaml_tree(detached(node), tag, ctx)

    def from_yaml_tree_transform(self, node: Any, tag: str, ctx: Any) -> Any:
        """Return the model, before its name, constraints and bounding box are set."""
        model = self.build(node)
        for key, value in node.get("meta", {}).items():
            model.meta.setdefault(key, value)
        # Only the constraints that are set are saved, so defaults must not come back.
        for name in model.param_names:
            parameter = getattr(model, name)
            parameter.fixed, parameter.bounds = False, (None, None)
        if "covariance" in node:
            _restore_covariance(model, **node["covariance"])
        return model


def _warn_of_functions(model: Any) -> None:
    from ...errors import ShapeletsWarning

    lost = [f"the tie of {name}" for name, tie in model.tied.items() if tie]
    lost += [kind for kind in ("eqcons", "ineqcons") if getattr(model, kind)]
    if lost:
        warnings.warn(
            f"ASDF cannot hold Python functions, so these are not saved: "
            f"{', '.join(lost)}. Values are kept; set them again after loading",
            ShapeletsWarning,
            stacklevel=2,
        )


def _covariance_node(covariance: Any) -> dict[str, Any]:
    """Describe one `Covariance`, or the list of them that a model set has."""
    if isinstance(covariance, list):
        matrix = [member.cov_matrix for member in covariance]
        return {"names": covariance[0].param_names, "matrix": matrix}
    return {"names": covariance.param_names, "matrix": covariance.cov_matrix}


def _restore_covariance(model: Any, names: list[str], matrix: Any) -> None:
    from astropy.modeling.fitting import Covariance, StandardDeviations

    def each(kind: Any) -> Any:
        if isinstance(matrix, list):
            return [kind(member, names) for member in matrix]
        return kind(matrix, names)

    # The setter of cov_matrix takes the free parameters to be those that it covers.
    for name in model.param_names:
        getattr(model, name).fixed = name not in names
    model.cov_matrix, model.stds = each(Covariance), each(StandardDeviations)
    for name in model.param_names:
        getattr(model, name).fixed = False

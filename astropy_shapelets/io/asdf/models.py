"""Converters for models: what all of them save, and the shapelet expansions."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from asdf.extension import SerializationContext as Context
from asdf_astropy.converters.transform import TransformConverterBase

from ...errors import warn
from .base import NamedConverter, Node, detached

if TYPE_CHECKING:
    from astropy.modeling import Model
    from astropy.modeling.fitting import Covariance

#: The parameters that every PSF has, and the keywords that make a model set.
STAR, MODEL_SET = ("flux", "x_0", "y_0"), ("n_models", "model_set_axis")
# A covariance of more parameters than this (order 8) is packed. It loses correlations
# under this size, which are the rounding errors of the fit.
_PACKED_ABOVE, _UNCORRELATED = 50, 1e-12


def parameter_values(model: "Model", names: Iterable[str] = STAR) -> Node:
    """Return the named parameters as numbers, arrays or Quantities."""
    parameters = {name: getattr(model, name) for name in names}
    return {n: p.value if p.unit is None else p.quantity for n, p in parameters.items()}


def pick(node: Node, *keys: str) -> Node:
    """Return those of some entries that a node has, as keywords for a constructor."""
    return {key: node[key] for key in keys if key in node}


class ModelConverter(NamedConverter, TransformConverterBase):
    """A converter that also keeps ``meta``, the covariance and the size of a set."""

    @abstractmethod
    def describe(self, model: "Model") -> Node:
        """Return what is particular to this kind of model."""

    @abstractmethod
    def build(self, node: Node) -> "Model":
        """Make the model from what `describe` returned."""

    def to_yaml_tree_transform(self, model: "Model", tag: str, ctx: Context) -> Node:
        """Return the node, less the name, constraints and bounding box."""
        _warn_of_functions(model)
        node = {"meta": model.meta} if model.meta else {}
        if len(model) > 1:
            node |= {"n_models": len(model), "model_set_axis": model.model_set_axis}
        if not getattr(model, "normalize", True):
            node["normalize"] = False
        if model.cov_matrix is not None:
            packs = (
                model.n_inputs == 2 and len(model) == 1 and not tag.endswith("1.0.0")
            )
            if packs and len(model.cov_matrix.param_names) > _PACKED_ABOVE:
                node["packed_covariance"] = _packed(model.cov_matrix)
            else:
                node["covariance"] = _covariance_node(model.cov_matrix)
        return detached(node | self.describe(model))

    def from_yaml_tree(self, node: Node, tag: str, ctx: Context) -> Iterator["Model"]:
        """Yield the model."""
        yield from super().from_yaml_tree(detached(node), tag, ctx)

    def from_yaml_tree_transform(self, node: Node, tag: str, ctx: Context) -> "Model":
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
        elif "packed_covariance" in node:
            _restore_covariance(model, *_unpacked(**node["packed_covariance"]))
        if "normalize" in node:
            model._normalize = node["normalize"]
        # What a fit left in meta must go stale with the values, covariance or none.
        model.__dict__["_is_fitted"] = (
            "chi2" in model.meta or model.cov_matrix is not None
        )
        return model


class ExpansionConverter(ModelConverter):
    """Save the class Parameters by name, and the coefficients as one array."""

    def to_yaml_tree(self, model: "Model", tag: str, ctx: Context) -> Node:
        """Return the node, with the bounds in the one unit that the array has."""
        unit = model._vector()[1]
        units = dict.fromkeys(model._names(model.n_max), unit)
        if model._bounded_in_another_unit(units):
            model = model._with_bounds_in(units)
        return super().to_yaml_tree(model, tag, ctx)

    def describe(self, model: "Model") -> Node:
        """Return the order, the basis and the coefficients."""
        basis = parameter_values(model, type(model).param_names)
        return {"n_max": model.n_max, "coefficients": model.coefficients} | basis

    def build(self, node: Node) -> "Model":
        """Make the model."""
        from ...core.indexing import to_vector

        cls, array = self.cls, node["coefficients"]
        keywords = pick(node, *cls.param_names, *MODEL_SET) | {
            "beta": abs(node["beta"])
        }
        vector = array if cls.n_inputs == 1 else to_vector(array)
        model = cls._from_vector(vector, node["n_max"], **keywords)
        # A fit may have left beta negative, which only the constructor refuses.
        model.beta = node["beta"]
        return model


def _warn_of_functions(model: "Model") -> None:
    lost = [f"the tie of {name}" for name, tie in model.tied.items() if tie]
    lost += [kind for kind in ("eqcons", "ineqcons") if getattr(model, kind)]
    if lost:
        warn(
            f"ASDF cannot hold Python functions, so these are not saved: "
            f"{', '.join(lost)}. Values are kept; set them again after loading"
        )


def _covariance_node(covariance: "Covariance | list[Covariance]") -> Node:
    """Describe one `Covariance`, or the list of them that a model set has."""
    if isinstance(covariance, list):
        matrix = [member.cov_matrix for member in covariance]
        return {"names": covariance[0].param_names, "matrix": matrix}
    return {"names": covariance.param_names, "matrix": covariance.cov_matrix}


def _packed(covariance: "Covariance") -> Node:
    """Describe a covariance by those of its lower triangle's terms that matter."""
    matrix = covariance.cov_matrix
    rows, columns = np.tril_indices(len(matrix))
    sigmas, values = np.sqrt(np.abs(matrix.diagonal())), matrix[rows, columns]
    kept = ~(np.abs(values) <= _UNCORRELATED * sigmas[rows] * sigmas[columns])
    return {
        "names": covariance.param_names,
        "kept": np.packbits(kept),
        "values": values[kept],
    }


def _unpacked(
    names: list[str], kept: np.ndarray, values: np.ndarray
) -> tuple[list[str], np.ndarray]:
    rows, columns = np.tril_indices(len(names))
    places = np.flatnonzero(np.unpackbits(kept, count=len(rows)))
    matrix = np.zeros((len(names), len(names)))
    matrix[rows[places], columns[places]] = matrix[columns[places], rows[places]] = (
        values
    )
    return names, matrix


def _restore_covariance(
    model: "Model", names: list[str], matrix: np.ndarray | list
) -> None:
    from astropy.modeling.fitting import Covariance, StandardDeviations

    def each(kind: type) -> object:
        if isinstance(matrix, list):
            return [kind(member, names) for member in matrix]
        return kind(matrix, names)

    # The setter of cov_matrix takes the free parameters to be those that it covers.
    for name in model.param_names:
        getattr(model, name).fixed = name not in names
    model.cov_matrix, model.stds = each(Covariance), each(StandardDeviations)
    for name in model.param_names:
        getattr(model, name).fixed = False

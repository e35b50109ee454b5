"""Converters for the shapelet expansions."""

from typing import Any

from .base import ModelConverter, parameter_values, set_keywords


class ExpansionConverter(ModelConverter):
    """Save the class Parameters by name, and the coefficients as one array."""

    def to_yaml_tree(self, model: Any, tag: str, ctx: Any) -> dict[str, Any]:
        """Return the node, with the bounds in the one unit that the array has."""
        unit = model._vector()[1]
        units = dict.fromkeys(model._names(model.n_max), unit)
        if model._bounded_in_another_unit(units):
            model = model._with_bounds_in(units)
        return super().to_yaml_tree(model, tag, ctx)

    def describe(self, model: Any) -> dict[str, Any]:
        """Return the order, the basis and the coefficients."""
        basis = parameter_values(model, type(model).param_names)
        return {"n_max": model.n_max, "coefficients": model.coefficients} | basis

    def build(self, node: dict[str, Any]) -> Any:
        """Make the model."""
        from ...core.indexing import to_vector

        cls = self.cls
        array = node["coefficients"]
        basis = {name: node[name] for name in cls.param_names}
        model = cls._from_vector(
            array if cls.n_inputs == 1 else to_vector(array),
            node["n_max"],
            **(basis | {"beta": abs(node["beta"])}),
            **set_keywords(node),
        )
        # A fit may have left beta negative, which only the constructor refuses.
        model.beta = node["beta"]
        return model


CONVERTERS = [
    ExpansionConverter("shapelet1d", "models.shapelet1d.Shapelet1D"),
    ExpansionConverter("shapelet2d", "models.shapelet2d.Shapelet2D"),
    ExpansionConverter(
        "elliptical_shapelet2d", "models.elliptical.EllipticalShapelet2D"
    ),
]

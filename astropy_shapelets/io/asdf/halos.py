"""The converter for a lens."""

from typing import TYPE_CHECKING

from .base import Node
from .models import ModelConverter, parameter_values, pick

if TYPE_CHECKING:
    from astropy.modeling import Model


class NFWLensConverter(ModelConverter):
    """Save a halo with its redshifts, and its cosmology by class and parameters."""

    def describe(self, model: "Model") -> Node:
        """Return the halo's own entries."""
        cosmology = model.cosmology.to_format("mapping", cosmology_as_str=True)
        cosmology["class"] = cosmology.pop("cosmology")
        node = parameter_values(model, model.param_names)
        node |= {"z_lens": model.z_lens, "output": model.output, "cosmology": cosmology}
        if isinstance(model.z_source, tuple):
            node["z_source"] = dict(zip(("z", "weight"), model.z_source, strict=True))
        elif model.z_source is not None:
            node["z_source"] = model.z_source
        return node

    def build(self, node: Node) -> "Model":
        """Make the halo."""
        from astropy.cosmology import Cosmology

        options = pick(
            node, "z_lens", "z_source", "output", "n_models", "model_set_axis"
        )
        if isinstance(sources := options.get("z_source"), dict):
            options["z_source"] = sources["z"], sources["weight"]
        entries = dict(node["cosmology"])
        entries["cosmology"] = entries.pop("class")
        cosmology = Cosmology.from_format(entries, format="mapping")
        return self.cls(
            node["mass"], node["concentration"], cosmology=cosmology, **options
        )

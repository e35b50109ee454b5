"""Converters for every kind of PSF that an estimator can hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import ModelConverter, parameter_values, set_keywords


@dataclass(eq=False)
class SavedImagePSF:
    """An ``ImagePSF`` to be saved under our tag, since photutils 3.0 has none."""

    model: Any


@dataclass(eq=False)
class SavedGriddedPSF:
    """The same for a ``GriddedPSFModel``."""

    model: Any


def savable_psf(psf: Any) -> Any:
    """Return what to put in a tree so that ``psf`` loads with any photutils."""
    from astropy.modeling import Model
    from photutils.psf import GriddedPSFModel, ImagePSF

    from ...models.kernel.adapter import psf_pixels

    if isinstance(psf, GriddedPSFModel):
        return SavedGriddedPSF(psf)
    if isinstance(psf, ImagePSF):
        return SavedImagePSF(psf)
    return psf if psf is None or isinstance(psf, Model) else psf_pixels(psf)


def _star(node: dict[str, Any]) -> dict[str, Any]:
    return {name: node[name] for name in ("flux", "x_0", "y_0")}


class ShapeletPSFConverter(ModelConverter):
    """Save a `ShapeletPSF` or a `VaryingShapeletPSF`."""

    def describe(self, model: Any) -> dict[str, Any]:
        """Return the shape and the parameters."""
        return model._get_state() | parameter_values(model)

    def build(self, node: dict[str, Any]) -> Any:
        """Make the model."""
        return self.cls._from_state(node, **_star(node), **set_keywords(node))


class _PhotutilsConverter(ModelConverter):
    def to_yaml_tree(self, saved: Any, tag: str, ctx: Any) -> dict[str, Any]:
        return super().to_yaml_tree(saved.model, tag, ctx)

    def describe(self, model: Any) -> dict[str, Any]:
        return parameter_values(model) | {
            "data": np.asarray(model.data),
            "oversampling": np.asarray(model.oversampling).tolist(),
            "fill_value": model.fill_value,
        }


class ImagePSFConverter(_PhotutilsConverter):
    """Save a photutils ``ImagePSF``."""

    def describe(self, model: Any) -> dict[str, Any]:
        """Return the image, its origin and the parameters."""
        return super().describe(model) | {"origin": np.asarray(model.origin).tolist()}

    def build(self, node: dict[str, Any]) -> Any:
        """Make the model."""
        from photutils.psf import ImagePSF

        options = {key: node[key] for key in ("origin", "oversampling", "fill_value")}
        return ImagePSF(node["data"], **_star(node), **options)


class GriddedPSFConverter(_PhotutilsConverter):
    """Save a photutils ``GriddedPSFModel``."""

    def describe(self, model: Any) -> dict[str, Any]:
        """Return the images, their positions and the parameters."""
        # Grids read from files carry header cards, some of which have no value.
        plain = str | int | float | np.generic | tuple | list | np.ndarray
        meta = {
            key: value
            for key, value in model.meta.items()
            if isinstance(value, plain) and key not in ("grid_xypos", "oversampling")
        }
        positions = np.asarray(model.grid_xypos)
        return super().describe(model) | {"grid_xypos": positions, "meta": meta}

    def build(self, node: dict[str, Any]) -> Any:
        """Make the model."""
        from astropy.nddata import NDData
        from photutils.psf import GriddedPSFModel

        meta = {key: node[key] for key in ("grid_xypos", "oversampling")}
        grid = NDData(node["data"], meta=meta)
        return GriddedPSFModel(grid, **_star(node), fill_value=node["fill_value"])


CONVERTERS = [
    ShapeletPSFConverter("shapelet_psf", "psf.model.ShapeletPSF"),
    ShapeletPSFConverter("varying_shapelet_psf", "psf.varying.VaryingShapeletPSF"),
    ImagePSFConverter("image_psf", "io.asdf.psfs.SavedImagePSF"),
    GriddedPSFConverter("gridded_psf", "io.asdf.psfs.SavedGriddedPSF"),
]

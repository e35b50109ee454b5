"""The entry points through which asdf finds our tags and schemas.

Every program that uses asdf imports this, so it must stay light.
"""

from pathlib import Path

from asdf.extension import ManifestExtension
from asdf.resource import DirectoryResourceMapping

from . import FORMAT_VERSIONS, ROOT_URI


def get_resource_mappings() -> list[DirectoryResourceMapping]:
    """Return the folders of schemas and manifests."""
    resources = Path(__file__).parent / "resources"
    return [
        DirectoryResourceMapping(resources / folder, f"{ROOT_URI}/{folder}/")
        for folder in ("schemas", "manifests")
    ]


def get_extensions() -> list[ManifestExtension]:
    """Return one extension for each format version."""
    from .halos import NFWLensConverter
    from .models import ExpansionConverter
    from .psfs import GriddedPSFConverter, ImagePSFConverter, ShapeletPSFConverter
    from .shear import EstimatorConverter, ShearTableConverter

    converters = [
        ExpansionConverter("shapelet1d", "models.shapelet1d.Shapelet1D"),
        ExpansionConverter("shapelet2d", "models.shapelet2d.Shapelet2D"),
        ExpansionConverter(
            "elliptical_shapelet2d", "models.elliptical.EllipticalShapelet2D"
        ),
        ShapeletPSFConverter("shapelet_psf", "psf.model.ShapeletPSF"),
        ShapeletPSFConverter("varying_shapelet_psf", "psf.varying.VaryingShapeletPSF"),
        ShapeletPSFConverter(
            "piecewise_shapelet_psf", "psf.piecewise.PiecewiseShapeletPSF"
        ),
        ImagePSFConverter("image_psf", "io.asdf.psfs.SavedImagePSF"),
        GriddedPSFConverter("gridded_psf", "io.asdf.psfs.SavedGriddedPSF"),
        EstimatorConverter("shear_estimator", "shear.estimator.ShearEstimator"),
        EstimatorConverter(
            "linear_shear_estimator", "shear.linear.LinearShearEstimator"
        ),
        NFWLensConverter("nfw_lens", "lensing.mass.nfw.NFWLens"),
        ShearTableConverter("shear_table", "shear.table.ShearTable"),
    ]
    manifests = [f"{ROOT_URI}/manifests/shapelets-{v}" for v in FORMAT_VERSIONS]
    return [ManifestExtension.from_uri(uri, converters=converters) for uri in manifests]

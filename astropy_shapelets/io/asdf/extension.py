"""The entry points through which asdf finds our tags and schemas.

Every program that uses asdf imports this, so it must stay light.
"""

from pathlib import Path

from asdf.extension import ManifestExtension
from asdf.resource import DirectoryResourceMapping

ROOT_URI = "asdf://astropy-shapelets"

#: Format versions, newest first. The first is written, and all are read.
FORMAT_VERSIONS = ("1.0.0",)


def tag_pattern(name: str) -> str:
    """Return the pattern that matches every version of one of our tags."""
    return f"{ROOT_URI}/tags/{name}-*"


def get_resource_mappings() -> list[DirectoryResourceMapping]:
    """Return the folders of schemas and manifests."""
    resources = Path(__file__).parent / "resources"
    return [
        DirectoryResourceMapping(resources / folder, f"{ROOT_URI}/{folder}/")
        for folder in ("schemas", "manifests")
    ]


def get_extensions() -> list[ManifestExtension]:
    """Return one extension for each format version."""
    from . import models, psfs, shear

    return [
        ManifestExtension.from_uri(
            f"{ROOT_URI}/manifests/shapelets-{version}",
            converters=[*models.CONVERTERS, *psfs.CONVERTERS, *shear.CONVERTERS],
        )
        for version in FORMAT_VERSIONS
    ]

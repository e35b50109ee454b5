"""Names for the kinds of argument that come in several forms."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias, Union

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io.fits import Header
    from astropy.modeling import Model
    from astropy.nddata import NDData, NDUncertainty
    from astropy.table import Table
    from astropy.wcs.wcsapi import BaseHighLevelWCS, BaseLowLevelWCS
    from photutils.segmentation import SourceCatalog

    from .imaging.exposure import Exposure
    from .imaging.sources import Sources
    from .pipeline.measurement import Measurement as Measurement

# `Union` takes names in quotes, so none of these slow modules is imported to run.
ImageLike: TypeAlias = Union[ArrayLike, "NDData", "Exposure"]
ErrorLike: TypeAlias = Union[ArrayLike, "NDUncertainty"]
WCSLike: TypeAlias = Union["BaseHighLevelWCS", "BaseLowLevelWCS", "Header"]
PSFLike: TypeAlias = Union["Model", ArrayLike, "NDData"]
CatalogLike: TypeAlias = Union[
    "SourceCatalog", "Table", "SkyCoord", Mapping[str, ArrayLike], ArrayLike, "Sources"
]
PathLike: TypeAlias = str | os.PathLike[str]

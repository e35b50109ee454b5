"""The package's error and warning, and the import of optional dependencies."""

import warnings
from importlib import import_module
from types import ModuleType

from astropy.utils.exceptions import AstropyUserWarning

__all__ = ["InputError", "ShapeletsWarning"]


class InputError(ValueError):
    """An input cannot be used. The message names the cause and the cure."""


class ShapeletsWarning(AstropyUserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `ShapeletsWarning` in the name of the caller's caller."""
    warnings.warn(message, ShapeletsWarning, stacklevel=3)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra supplies it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, which could not be imported ({error}); "
            f"install the '{extra}' extra: pip install '.[{extra}]' in a checkout "
            "of astropy_shapelets"
        ) from error

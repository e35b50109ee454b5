"""Shapelet models, PSFs and weak-lensing shear for the Astropy ecosystem.

The public names are those listed in ``__init__.pyi``. They load on first use, so
that the ASDF entry points cost other programs nothing.
"""

import lazy_loader as _lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

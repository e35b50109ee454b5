"""Pictures, as functions that draw on matplotlib axes.

They need the ``plot`` extra.
"""

from .lensing import plot_mass_maps, plot_nfw_fit, plot_shear_map, plot_shear_profile
from .models import plot_basis, plot_coefficients, plot_deconvolution, plot_fit
from .psf import plot_psf_residuals, plot_psf_whiskers, plot_stellar_locus
from .summary import plot_summary

__all__ = [
    "plot_basis",
    "plot_coefficients",
    "plot_deconvolution",
    "plot_fit",
    "plot_mass_maps",
    "plot_nfw_fit",
    "plot_psf_residuals",
    "plot_psf_whiskers",
    "plot_shear_map",
    "plot_shear_profile",
    "plot_stellar_locus",
    "plot_summary",
]

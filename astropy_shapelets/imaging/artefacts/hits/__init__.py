"""Hot and cold pixels and cosmic rays: what is sharper than the PSF."""

"""From shear to mass: halos and their fits, surface densities, and maps."""

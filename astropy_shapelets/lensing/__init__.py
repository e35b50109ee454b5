"""What a shear table says of the lens: means, profiles, maps and correlations."""

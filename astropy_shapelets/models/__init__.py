"""The shapelet expansions as astropy models."""

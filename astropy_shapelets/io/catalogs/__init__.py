"""Reading catalogues."""

"""Saving to ASDF: converters, schemas and the entry points that register them."""

ROOT_URI = "asdf://astropy-shapelets"

#: Format versions, newest first. The first is written, and all are read.
FORMAT_VERSIONS = ("1.1.0", "1.0.0")

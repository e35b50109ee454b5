"""Saving to ASDF: converters, schemas and the entry points that register them."""

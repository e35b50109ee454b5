"""The one place where images, catalogues and WCSs in memory are interpreted."""

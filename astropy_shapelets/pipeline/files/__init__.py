"""Runs over files: one image or a survey, here or on Dask."""

"""Tests of a measurement: the PSF against the stars, and the null tests."""

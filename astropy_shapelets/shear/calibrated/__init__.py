"""The steps of `ShearEstimator`, on plain arrays."""

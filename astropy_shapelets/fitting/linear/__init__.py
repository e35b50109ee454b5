"""The least squares beneath every fit."""

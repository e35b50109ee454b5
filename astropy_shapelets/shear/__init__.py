"""The shear estimators and their statistics."""

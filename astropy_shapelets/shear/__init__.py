"""The two shear estimators, and the table that they return."""

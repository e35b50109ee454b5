"""Simulated fields, drawn by GalSim."""

"""Trails, and the spikes and halos of stars, found in a binned image."""

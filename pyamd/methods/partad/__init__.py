"""Spatially parallel TAD."""

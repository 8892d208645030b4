"""Saddle points: bands, refinement and normal modes."""

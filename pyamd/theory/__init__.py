"""Formulas as pure functions. Nothing here knows LAMMPS."""

"""Adaptive kinetic Monte Carlo on local events."""

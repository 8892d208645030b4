"""The rate of one path: harmonic, by TST sampling, and with dynamical corrections."""

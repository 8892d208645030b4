"""TST with dynamical corrections."""

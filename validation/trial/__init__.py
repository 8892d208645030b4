"""The trial by random systems: every method, with default options, against a reference."""

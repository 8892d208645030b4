"""Argument parsing and progress display, over the public API."""

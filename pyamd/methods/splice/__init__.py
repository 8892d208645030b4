"""Parallel trajectory splicing."""

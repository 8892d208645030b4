"""Parallel-replica dynamics."""

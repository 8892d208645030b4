"""One file a bias, and the audit beside them. Importing this loads no LAMMPS or MPI."""

from pyamd.biases.base import BIASES, register  # noqa: F401

register("pyamd.biases.bond:BondBias")
register("pyamd.biases.local:LocalBias")
register("pyamd.biases.hessian:HessianBias")

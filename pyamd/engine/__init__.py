"""The only code that imports lammps or spells a LAMMPS command, and the MPI layout."""

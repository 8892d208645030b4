"""Long checks of pyamd's results against papers, direct MD and LAMMPS's own methods."""

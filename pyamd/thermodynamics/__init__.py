"""The equilibrium that rates belong to: the cell at its temperature, and the cost of a vacancy."""

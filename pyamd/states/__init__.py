"""What a state is: quenching, comparing, leaving, and the catalogue of states and paths."""

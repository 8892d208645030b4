"""What a state is: quenching, comparing, superstates, regions, and leaving one."""

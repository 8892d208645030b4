"""Rates, diffusion, plots and the report. It reads run folders and runs nothing."""

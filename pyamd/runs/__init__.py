"""The run folder, and the loop that stops, saves and resumes every method."""

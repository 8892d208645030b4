"""What is known: kinds of state and their paths. Nothing here is of any one method."""

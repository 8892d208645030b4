"""The user's scripts, structures and tables, turned into a checked model."""

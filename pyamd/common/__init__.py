"""Plain data and its text: structures, units, options and errors."""

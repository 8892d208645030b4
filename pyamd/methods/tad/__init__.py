"""Temperature-accelerated dynamics."""

"""Image files and tables."""

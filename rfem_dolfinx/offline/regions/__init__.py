"""The regions of the default sketch, and their tables."""

"""The ways from a field to its reduced system."""

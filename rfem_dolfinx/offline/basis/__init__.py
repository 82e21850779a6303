"""The reduced basis."""

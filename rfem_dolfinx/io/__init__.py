"""Saved problems and models."""

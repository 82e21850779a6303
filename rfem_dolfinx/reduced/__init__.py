"""The Galerkin system and its sketches."""

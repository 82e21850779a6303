"""Batches of sparse systems, a matrix to a lane. It knows no finite elements."""

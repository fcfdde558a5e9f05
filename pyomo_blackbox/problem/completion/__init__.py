"""Solving the rest of the model once a point is simulated."""

"""Pyomo expressions, compiled for their values and their sparse derivatives."""

"""A model with disjunctions, as one ordinary problem for each flowsheet."""

"""Several objectives: the trade-off found so far, and aiming at one part of it."""

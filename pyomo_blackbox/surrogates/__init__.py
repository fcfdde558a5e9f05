"""Models that are fitted to data, predict, and appear in Pyomo blocks."""

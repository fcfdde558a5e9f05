"""Our solvers beside their peers, on the same problems, seeds and budgets."""

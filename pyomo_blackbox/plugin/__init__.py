"""The Pyomo solvers: options, the one loop, results and progress."""

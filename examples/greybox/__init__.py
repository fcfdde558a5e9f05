"""Design problems from the process-systems literature, each a simulator inside Pyomo algebra."""

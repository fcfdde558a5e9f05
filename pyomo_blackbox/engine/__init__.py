"""The study: which calls to ask for, the budget, stopping, and going on from earlier calls."""

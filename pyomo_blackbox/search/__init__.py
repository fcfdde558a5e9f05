"""The search that every solver shares: trust-region searches, their multistart and the schedule."""

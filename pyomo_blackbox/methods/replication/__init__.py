"""The end of a noisy run: choosing the answer, and measuring it with fresh calls."""

from pyomo_blackbox.methods.replication.confirmation import Replication, replication_budget
from pyomo_blackbox.methods.replication.estimates import Estimate, Verdict

__all__ = ["Estimate", "Replication", "Verdict", "replication_budget"]

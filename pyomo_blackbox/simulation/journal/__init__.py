"""The journal: a file that holds every finished call."""

from pyomo_blackbox.simulation.journal.file import Journal, is_journal, read_journal
from pyomo_blackbox.simulation.journal.format import Entry

__all__ = ["Entry", "Journal", "is_journal", "read_journal"]

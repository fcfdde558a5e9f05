"""Calling black boxes: workers, timeouts, the journal, executables and earlier data."""

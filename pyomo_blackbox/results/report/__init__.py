"""The HTML report: its page, its table of calls, and the file that follows a run."""

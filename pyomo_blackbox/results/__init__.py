"""What a user reads: the history, the progress, the answer and the summary."""

"""The regression gate: paired runs of two revisions of the package on the same problems."""

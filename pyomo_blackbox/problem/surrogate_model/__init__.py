"""The whole model, with a surrogate in place of each black box."""

"""Interval arithmetic on compiled expressions: what proves that rows cannot hold."""

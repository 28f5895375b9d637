"""Simulate, filter and reduce in one pass."""

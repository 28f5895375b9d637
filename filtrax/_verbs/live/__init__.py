"""Filtering one row at a time, as the readings arrive."""

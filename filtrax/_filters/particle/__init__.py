"""Filters that keep weighted draws of the state."""

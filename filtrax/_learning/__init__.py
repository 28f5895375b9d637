"""Optax loops: tuning on an ensemble, and fitting to data."""

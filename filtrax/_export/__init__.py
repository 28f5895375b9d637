"""A filter as C."""

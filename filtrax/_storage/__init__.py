"""Filters, studies and checkpoints on disk, without pickle."""

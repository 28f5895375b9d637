"""Move a model's numbers to where the readings are most likely."""

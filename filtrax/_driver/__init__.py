"""One step for a row, and one loop over rows, under every verb."""

"""Move a filter's numbers to where its error is least."""

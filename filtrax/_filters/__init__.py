"""One step of one path: the abstract filter, then one file per family."""

"""Drive one filter, or one model, through time."""

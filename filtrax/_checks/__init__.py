"""Arguments, errors, precision and memory: what is refused, and how."""

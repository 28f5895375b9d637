"""Services with no mathematics in them: checks, errors, precision, parallel work."""

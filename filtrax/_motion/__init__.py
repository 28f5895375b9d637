"""The rules by which a signal crosses the gap between two rows."""

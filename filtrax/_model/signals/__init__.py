"""How the state moves, and the rules by which it crosses the gap between two rows."""

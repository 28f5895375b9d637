"""The best possible mean-square error, from both sides."""

"""Ways to condition a Gaussian on a row's readings."""

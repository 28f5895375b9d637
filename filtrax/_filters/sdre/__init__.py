"""The state-dependent Riccati filter, and the factorisations that it needs."""

"""Algebraic Riccati and Lyapunov equations, in SciPy's conventions.

The solvers are pure JAX, take leading batch axes, and differentiate implicitly in
forward and reverse mode. Without a stabilising solution they raise `NumericalError`,
or return NaN if asked to with `throw=False`.
"""

from ._api import (
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
    solve_discrete_lyapunov,
)

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
]

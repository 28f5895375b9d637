"""The adaptive solver, against diffrax's coefficients and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from filtrax._numerics import ode


def test_the_coefficients_are_those_of_diffrax():
    tableau = diffrax.Tsit5.tableau
    pairs = [
        *zip(ode.STAGES[1:], tableau.a_lower, strict=True),
        (ode.NODES[1:], tableau.c),
        ((*ode.STAGES[-1], 0), tableau.b_sol),
        (ode.ERROR, tableau.b_error),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-15)


def decayed(rate, size=1, calls=None):
    """y(1), where y' = -rate y³ and y(0) = 1. A first trial at a high rate overflows."""

    def field(t, y):
        if calls is not None:
            calls.append(t)
        return -rate * y**3

    start, one = jnp.ones(size), jnp.ones(())
    return ode.adaptive_steps(field, 0 * one, start, one, jnp.abs, 1e-9, 1e-16).y[0]


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.slow
def test_a_trial_that_overflows_spoils_no_derivative(size):
    def solved(rate):
        return decayed(rate, size)

    def exact(rate):
        return (1 + 2 * rate) ** -0.5

    for transform in (lambda f: f, jax.grad, jax.jacfwd, jax.hessian):
        found = jax.jit(transform(solved))(300.0)
        np.testing.assert_allclose(found, transform(exact)(300.0), rtol=1e-5)


def test_the_field_is_traced_once():
    calls = []
    jax.make_jaxpr(jax.grad(lambda rate: decayed(rate, calls=calls)))(1.0)
    assert len(calls) == 1

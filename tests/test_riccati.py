import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import filtrax as fx
from tests.helpers import check_gradient, close

ARES = ["solve_continuous_are", "solve_discrete_are"]


def problem(seed, n=4, m=2):
    rng = np.random.default_rng(seed)
    q, r = rng.normal(size=(n, n)), rng.normal(size=(m, m))
    return rng.normal(size=(n, n)), rng.normal(size=(n, m)), q @ q.T, r @ r.T + np.eye(m)


@pytest.mark.parametrize("name", ARES)
def test_a_batch_matches_scipy(name):
    problems = [problem(seed) for seed in range(20)]
    solutions = getattr(fx.riccati, name)(*map(np.stack, zip(*problems, strict=True)))
    for x, matrices in zip(solutions, problems, strict=True):
        close(x, getattr(scipy.linalg, name)(*matrices))


@pytest.mark.parametrize("name", ARES)
def test_float32(name, float32):
    x = getattr(fx.riccati, name)(*problem(1))
    assert x.dtype == jnp.float32
    close(x, getattr(scipy.linalg, name)(*problem(1)), 1e-4)


@pytest.mark.parametrize("name", ARES)
@pytest.mark.exhaustive
def test_both_modes_of_differentiation(name):
    def loss(matrices):
        a, b, q, r = matrices
        return jnp.sum(
            jnp.sqrt(1 + getattr(fx.riccati, name)(a, b, q + q.T, r + r.T) ** 2)
        )

    at = problem(0, n=3)
    check_gradient(loss, at)
    for forward, reverse in zip(jax.jacfwd(loss)(at), jax.grad(loss)(at), strict=True):
        close(forward, reverse, 1e-8)


@pytest.mark.parametrize("name", ARES)
@pytest.mark.parametrize("a", [2.0, -0.5])
def test_without_state_cost(name, a):
    close(
        getattr(fx.riccati, name)(a, 1.0, 0.0, 1.0),
        getattr(scipy.linalg, name)(a, 1, 0, 1),
    )


def crossed(seed, n=3, m=2, noises=6):
    """a, b, q, r and s, where so many noises drive both the signal and the readings."""
    a, b, _, _ = problem(seed, n, m)
    root = np.random.default_rng(seed + 1).normal(size=(n + m, noises))
    joint = root @ root.T
    return a, b, joint[:n, :n], joint[n:, n:], joint[:n, n:]


@pytest.mark.parametrize("name", ARES)
def test_the_cross_term_matches_scipy(name):
    problems = [crossed(seed, noises=k) for seed in range(5) for k in (2, 3, 6)]
    # The readings reveal the one noise, so that no error is left.
    problems.append(
        (-np.eye(3) / 2, np.eye(3, 2) / 4, np.diag([1, 1, 0]), np.eye(2), np.eye(3, 2))
    )
    *plain, cross = map(np.stack, zip(*problems, strict=True))
    for x, (*matrices, s) in zip(
        getattr(fx.riccati, name)(*plain, s=cross), problems, strict=True
    ):
        np.testing.assert_allclose(
            x, getattr(scipy.linalg, name)(*matrices, s=s), 1e-7, 1e-9
        )


@pytest.mark.parametrize("name", ARES)
@pytest.mark.slow
def test_the_cross_term_has_its_gradient(name):
    def loss(matrices):
        a, b, q, r, s = matrices
        return jnp.sum(
            jnp.sin(getattr(fx.riccati, name)(a, b, q + q.T, r + r.T, s=s) / 9)
        )

    check_gradient(loss, crossed(0))


def test_singular_r():
    a, b, q, r = problem(2)
    close(
        fx.riccati.solve_discrete_are(a, b, q, 0 * r),
        scipy.linalg.solve_discrete_are(a, b, q, 0 * r),
    )


@pytest.mark.parametrize("name", ARES)
def test_no_solution_is_reported(name):
    solve = getattr(fx.riccati, name)
    unreachable = (np.diag([2.0, 0.5]), np.array([[0.0], [1]]), np.eye(2), np.eye(1))
    with pytest.raises(fx.NumericalError, match="stabilis"):
        solve(*unreachable)
    with pytest.raises(Exception, match="stabilis"):
        jax.block_until_ready(jax.jit(solve)(*unreachable))
    assert np.isnan(solve(*unreachable, throw=False)).all()
    with pytest.raises(ValueError, match=r"b must have shape"):
        solve(np.eye(2), np.ones((3, 1)), np.eye(2), 1.0)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("name", ["solve_continuous_lyapunov", "solve_discrete_lyapunov"])
def test_lyapunov(name, n):
    a, q = np.random.default_rng(n).normal(size=(2, n, n))
    a = 0.1 * a - 0.5 * np.eye(n)
    solve = getattr(fx.riccati, name)
    close(solve(a, q), getattr(scipy.linalg, name)(a, q))
    check_gradient(lambda at: jnp.sum(solve(*at) ** 2), (a, q))
    with pytest.raises(fx.NumericalError, match="eigenvalue"):
        solve(a + 3 * np.eye(n), q)


@pytest.mark.parametrize("name", ARES)
def test_lowers_for_cuda(name):
    gradient = jax.grad(lambda *args: getattr(fx.riccati, name)(*args).sum())
    text = jax.export.export(jax.jit(gradient), platforms=["cuda"])(
        *problem(0)
    ).mlir_module()
    assert "lapack" not in text


@pytest.mark.slow
def test_carex(data):
    cases = np.load(data / "carex.npz")
    names = {key.rsplit("_", 1)[0] for key in cases}
    solved = 0
    for name in names:
        a, b, q, r = (cases[f"{name}_{k}"] for k in "ABQR")
        x = np.asarray(fx.riccati.solve_continuous_are(a, b, q, r, throw=False))
        if np.isnan(x).all():
            continue
        solved += 1
        closed = a - b @ np.linalg.solve(r, b.T) @ x
        assert np.linalg.eigvals(closed).real.max() < 0, name
        if f"{name}_X" in cases:
            close(x, cases[f"{name}_X"])
        else:
            assert np.linalg.norm(q + a.T @ x + x @ closed) < 1e-9 * np.linalg.norm(x), (
                name
            )
    assert len(names) == 12 and solved >= 11

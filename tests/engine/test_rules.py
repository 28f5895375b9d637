"""Each rule, and random programs made of them, against XLA."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import filtrax as fx
from filtrax._engine import bounded_while, scan_rows, sum_over_paths
from tests.engine.both import agree, on_kernel
from tests.helpers import close

RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(5000, 3))
MATRICES, WILD = (
    RNG.normal(size=(2, 11, 3, 3)),
    np.array([0, 1, 2, -1, -4, 3, 99, -(2**31), 2**31 - 1, 4999, 5000], np.int32),
)


def long_rows(a, b, i):
    """What a cloud of particles needs, with some places far out of range."""
    rows = lax.map(lambda row: jnp.sin(a @ row), TABLE[:600])
    edges = jnp.cumsum(rows[:, 0] ** 2)
    places = (3 * edges).astype(jnp.int32) + i
    marks = jnp.zeros(600, jnp.int32).at[places].add(1, mode="drop")
    return marks, edges @ rows[jnp.cumsum(marks)], jnp.argmax(rows, axis=0)


def halving(a, b, i):
    return lax.while_loop(lambda x: jnp.sum(x**2) > 1, lambda x: x / 2 + b * 0.01, a * 9)


def long_scan(a, b, i):
    def step(x, k):
        return jnp.tanh(x @ b + k), x[0]

    end, rows = lax.scan(step, a, jnp.arange(300.0) / 300, reverse=True)
    return end * 0.1 + rows[i] * 0.1 + rows.mean()


def large_carry(a, b, i):
    start = jnp.sin(jnp.arange(1200.0)).reshape(400, 3) @ a
    end = lax.fori_loop(0, 9, lambda _, x: jnp.tanh(x[::-1] + b[0]), start)
    return end.T @ end / 400


def drawn(a, b, i):
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(i), 3))
    counts = jax.random.poisson(first, jnp.abs(20 * a[0, 0]))
    heads = jax.random.binomial(second, 50, jax.nn.sigmoid(b[0]))
    return (
        jax.random.normal(second, (3, 3))
        + jax.random.key_data(first)[0] % 3
        + counts
        + heads
    )


# Each maps two matrices and an index that may lie anywhere to a matrix.
STEPS = {
    "arithmetic": lambda a, b, i: a * b - a / (1 + b**2) + a**-2 * 1e-9,
    "product": lambda a, b, i: a @ b.T + jnp.einsum("ij,ij->i", a, b),
    "choices": lambda a, b, i: jnp.where(a > b, jnp.clip(a, -1, b), jnp.sign(b)),
    "rounding": lambda a, b, i: lax.round(3 * a) + jnp.ceil(b) + (9 * a).astype(int) % 4,
    "integers": lambda a, b, i: (
        a + (i // (i % 3) + (i << i) + (i >> 40) + lax.div(i, i % 2 - 1)) % 7
    ),
    "layout": lambda a, b, i: jnp.concatenate([a[::-1, :1], jnp.roll(b, 1)[:, 1:]], 1),
    "padding": lambda a, b, i: (
        lax.pad(a, 0.5, [(1, -3, 1), (-1, 1, 0)]) + jnp.tile(b[0], (3, 1))
    ),
    "stacks": lambda a, b, i: jnp.stack([*jnp.unstack(a)[:2], jnp.split(b, 3)[1][0]], 1),
    "triangles": lambda a, b, i: jnp.tril(a) + jnp.diag(jnp.diag(b)) + jnp.trace(a),
    "look-up": lambda a, b, i: a[i] + b[:, jnp.stack([i, -i, 1])] + jnp.asarray(TABLE)[i],
    "filled": lambda a, b, i: a + b.at[i].get(mode="fill", fill_value=2.0),
    "window": lambda a, b, i: lax.dynamic_update_slice(
        a, lax.dynamic_slice(b, (i, i), (2, 2)), (-i, i)
    ),
    "updates": lambda a, b, i: (
        a.at[i, 1].set(b[0, 0]).at[jnp.stack([i, 0])].add(b[:2]).at[1].max(b[1])
    ),
    "totals": lambda a, b, i: (
        jnp.cumsum(a, 1) + a.prod(0) + b.max() + lax.cummax(b, reverse=True)
    ),
    "order": lambda a, b, i: (
        jnp.sort(a, 0) + jnp.argsort(b) + jnp.argmax(a, 1) + jnp.argmin(b)
    ),
    "interpolation": lambda a, b, i: jnp.interp(
        a, jnp.linspace(-2, 2, 400), TABLE[:400, 0]
    ),
    "cholesky": lambda a, b, i: jnp.linalg.cholesky(a @ a.T + jnp.eye(3)),
    "solve": lambda a, b, i: (
        jnp.linalg.solve(a + 5 * jnp.eye(3)[::-1], b) + jnp.linalg.slogdet(a)[0]
    ),
    "stacked pivots": lambda a, b, i: lax.linalg.lu_pivots_to_permutation(
        lax.linalg.lu(jnp.stack([a, b]))[1], 3
    ),
    "triangular": lambda a, b, i: lax.linalg.triangular_solve(
        a * a + 1, b, transpose_a=True
    ),
    "qr": lambda a, b, i: sum(jnp.linalg.qr(a + 5 * jnp.eye(3))),
    "switch": lambda a, b, i: lax.switch(
        i, [jnp.sin, jnp.exp, lambda x: halving(x, b, i)], jnp.tanh(a)
    ),
    "while": halving,
    "batched while": lambda a, b, i: jax.vmap(halving, (0, 0, None))(a, b, i),
    "long scan": lambda a, b, i: long_scan(a, jnp.tanh(b) / 4, i),
    "large carry": large_carry,
    "jacobian": lambda a, b, i: jax.jacrev(lambda x: jnp.sin(a @ x) * x[i])(b[0]),
    "random": drawn,
    "convolution": lambda a, b, i: (
        jnp.convolve(a[0], b[0], "same") + jax.scipy.signal.correlate2d(a, b, "same")
    ),
    "strided convolution": lambda a, b, i: (
        lax.conv_general_dilated(
            a[None], b[:, None], [2], [(2, 1)], [2], [1], feature_group_count=3
        )[0]
        + jax.grad(
            lambda b: jnp.sin(
                lax.conv_general_dilated(
                    a[None], b[:, None], [1], "SAME", feature_group_count=3
                )
            ).sum()
        )(b)
    ),
    "top": lambda a, b, i: sum(lax.top_k(jnp.round(jnp.hstack([a, b])), 3)),
    "polynomials": lambda a, b, i: jnp.polyval(b[0], a) + lax.cumlogsumexp(a, 1),
    "slope of tanh": lambda a, b, i: jax.grad(lambda a: jnp.tanh(a * b).sum())(a),
    "exponential": lambda a, b, i: jax.scipy.linalg.expm(jnp.tanh(a)) + jnp.sinc(b),
    "von Mises": lambda a, b, i: jax.scipy.stats.vonmises.logpdf(a, 1 + 9 * b**2),
    "guarded": lambda a, b, i: eqx.error_if(a, b[0, 0] > 1e9, "never"),
}


@pytest.mark.parametrize("name", STEPS)
def test_rule(name):
    agree(STEPS[name], *MATRICES, WILD)


DRAWS = {
    "gamma": lambda key, a: jax.random.gamma(key, a),
    "its logarithm": lambda key, a: jax.random.loggamma(key, a),
    "its slope": lambda key, a: jax.grad(lambda a: jax.random.gamma(key, a).sum())(a),
    "Student": lambda key, a: jax.random.t(key, a, a.shape),
    "Poisson": lambda key, a: jax.random.poisson(key, a),
    "a key each": lambda key, a: jax.vmap(jax.random.poisson)(
        jax.random.split(key, 3), a
    ),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_draws_by_rejection_are_those_of_jax(name):
    # A row keeps to one side of 10, where JAX changes method. In a mixed row it also draws
    # at a rate of 1e5 in float32, and rounding there decides how often the others draw.
    low, high = np.repeat([[-1.3, 1.0], [1.0, 2.5]], 50, axis=1)[..., None]
    rates = 10 ** np.random.default_rng(1).uniform(low, high, (100, 3))
    agree(
        lambda i, a: DRAWS[name](jax.random.key(i), a),
        np.arange(100),
        rates,
        tolerance=1e-9,
    )


@pytest.mark.parametrize("paths", [1, 5])
@pytest.mark.parametrize("n", [17, 22])
def test_algebra_too_large_to_write_out(n, paths):
    a = RNG.normal(size=(paths, n, n + 3))
    a[3:4] = np.nan

    def factored(a):
        return jnp.linalg.cholesky(a @ a.T)[-1], jnp.linalg.cholesky(a @ a.T - 9)[-1, -1]

    agree(factored, a, tolerance=1e-9)


def test_long_rows():
    agree(long_rows, *MATRICES, WILD)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_random_program(seed):
    rng = np.random.default_rng(seed)
    unfit = ("random", "large carry", "stacked pivots")
    smooth = [name for name in STEPS if name not in unfit]
    plan = [
        (rng.choice(smooth), rng.integers(k + 2, size=2), rng.integers(4))
        for k in range(5)
    ]

    def program(a, b, i):
        values = [a, b]
        for name, (left, right), form in plan:

            def step(x, name=name, other=values[right]):
                return jnp.arcsinh(STEPS[name](x, other + 0.1, i))

            x = values[left]
            if form == 0:
                values.append(lax.cond(x[0, 0] > 0, step, jnp.cos, x))
            elif form == 1:
                values.append(lax.fori_loop(0, i % 3, lambda _, x, f=step: f(x), x))
            else:
                values.append(step(x))
        return values

    paths = 1 if seed % 4 == 0 else 11
    agree(program, *rng.normal(size=(2, paths, 3, 3)), WILD[:paths], tolerance=1e-8)


def test_casts_saturate():
    x = np.array([np.nan, np.inf, -np.inf, 3e9, -3e9, 1e30, -0.9, 7.9])
    agree(lambda x: [x.astype(t) for t in ("int32", "uint32", "int64", "uint8", bool)], x)


@pytest.mark.parametrize(
    "hide",
    [
        lambda x: 0 * jnp.log(x),
        lambda x: 0 / x[0],
        lambda x: np.array([[1.0, 0], [2, 0]]) @ jnp.sqrt(x[::-1]),
    ],
)
def test_a_written_zero_hides_no_nan(hide):
    x = np.array([[-1.0, 1], [0, 1], [1, 1]])
    assert np.isnan(on_kernel(hide, x)).any()
    agree(hide, x)


@pytest.mark.parametrize("rows", [700, 2500])
def test_gradients_of_tables_and_loops(rows):
    def loss(both, path):
        (table, rate), shared = both

        def step(x, k):
            x = lax.cond(
                k % 2 == 0,
                lambda x: x + table[k, 0],
                lambda x: x * table[(k + path.astype(int)) % 9, 1],
                x,
            )
            return bounded_while(
                lambda x: jnp.abs(x) > 0.1, lambda x: rate * jnp.sin(x), x, 64
            ), None

        return scan_rows(
            lambda c, k: ((x := step(c[0], k)[0], c[1] + x**2 * (k < rows)), None),
            (shared * path, 0.0),
            rows,
        )[0][1]

    def directly(at):
        paths = jnp.arange(11, dtype=np.uint32)
        return jax.vmap(lambda path: loss((at, 0.3), path))(paths).sum()

    at = (TABLE[:rows], np.float64(0.7))
    with fx.engine("kernel"):
        actual = jax.value_and_grad(
            lambda at: sum_over_paths(loss, (at, np.float64(0.3)), 11)
        )(at)
    expected = jax.jit(jax.value_and_grad(directly))(at)
    jax.tree.map(close, actual, expected)


@pytest.mark.parametrize("paths", [1, 37, 100_003])
def test_sums_count_each_path_once(paths):
    def numbers(shared, path):
        return path.astype(float), shared, (path % 2).astype(int)

    with fx.engine("kernel"):
        sums = sum_over_paths(numbers, np.ones(2), paths)
    assert jax.tree.map(lambda x: x.tolist(), sums) == (
        paths * (paths - 1) / 2,
        [paths] * 2,
        paths // 2,
    )

"""Both engines, where numbers run out: flags, whole numbers, signed zeros, NaN, infinities."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from filtrax._engine.translation.rules import elementwise
from tests.engine.both import on_kernel

VALUES = {
    "float": np.array([0.0, -0.0, 1, -1, 0.5, -2.5, 3, np.inf, -np.inf, np.nan]),
    "int": np.array([0, 1, -1, 2, -7, 31, 32, 2**31 - 1, -(2**31)], np.int32),
    "unsigned": np.array([0, 1, 2, 7, 8, 128, 255], np.uint8),
    "flag": np.array([False, True]),
}
RENAMED = {
    **{x: f"bitwise_{x}" for x in ("and", "or", "xor", "not")},
    **dict.fromkeys(("lt_to", "le_to", "eq_to", "polynomial"), "copy"),
}
# XLA leaves open which zero is the larger, and its own zeros differ from version to version.
ANY_ZERO = {"max", "min", "clamp", "erf_inv", "lgamma", "tanpi", "sort", "extremes"}


def pairs(kind):
    return np.array(list(itertools.product(VALUES[kind], repeat=2))).T


def same(functions, *batches):
    """Each function that JAX defines for these types. They are compiled as one program."""

    def is_defined(function):
        try:
            return jax.eval_shape(jax.vmap(function), *batches) is not None
        except (TypeError, ValueError):
            return False

    functions = {name: f for name, f in functions.items() if is_defined(f)}
    assert functions

    def every(*xs):
        return {name: f(*xs) for name, f in functions.items()}

    actual, expected = on_kernel(every, *batches), jax.jit(jax.vmap(every))(*batches)
    wrong = {}
    for name in functions:
        for a, b in zip(
            *(jax.tree.leaves(x[name]) for x in (actual, expected)), strict=True
        ):
            a, b = np.asarray(a), np.asarray(b)
            assert a.dtype == b.dtype
            fine = np.isclose(a, b, 1e-12, 1e-14, True) if a.dtype.kind == "f" else a == b
            if a.dtype.kind == "f" and name not in ANY_ZERO:
                fine &= (b != 0) | (np.signbit(a) == np.signbit(b))
            if not fine.all():
                at = tuple(np.argwhere(~fine)[0])
                wrong[name] = [x[at[0]].tolist() for x in batches], at[1:], a[at], b[at]
    assert not wrong, "\n".join(map(str, wrong.items()))


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.slow
def test_every_rule_that_acts_entry_by_entry(kind):
    names = [*elementwise._FUNCTIONS, "add", "mul", "div", "neg", "round"]
    known = {x: getattr(lax, RENAMED.get(x, x), None) for x in names}
    known["digamma"] = lambda x: lax.digamma(
        jnp.where(x == 0, 1, x)
    )  # Versions differ at 0.
    a, b = pairs(kind)
    same({k: lambda a, b, f=f: f(a) for k, f in known.items() if f}, a, b)
    same({k: lambda a, b, f=f: f(a, b) for k, f in known.items() if f}, a, b)


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.slow
def test_every_rule_that_combines_entries(kind):
    a, b = (np.stack([x, np.roll(x, 1), x], axis=1) for x in pairs(kind))
    twice = np.array([0, 0, 2])
    functions = {
        "sum": lambda a, b: (jnp.sum(a), jnp.cumsum(a) + b[0] * b[0], jnp.prod(a)),
        "extremes": lambda a, b: (
            a.max(),
            a.min(),
            lax.cummax(a + 0),
            a.at[twice].max(b),
            a.at[twice].min(b),
        ),
        "places": lambda a, b: (jnp.argmax(a), jnp.argmin(a), jnp.argsort(a)),
        "logic": lambda a, b: (jnp.all(a), jnp.any(a), jnp.where(a < b, a, b), a >= b),
        "sort": lambda a, b: jnp.sort(jnp.append(a, b)),
        "top": lambda a, b: lax.top_k(jnp.append(a, b), 4),
        "product": lambda a, b: (a @ b, jnp.outer(a, b), a * b, a + b),
        "scatter": lambda a, b: (a.at[twice].add(b), a.at[twice].multiply(b)),
        "search": lambda a, b: jnp.searchsorted(jnp.sort(a), b),
        "casts": lambda a, b: [a.astype(x) for x in (bool, "int8", "uint32", "float32")],
        "clamp": lambda a, b: lax.clamp(a, b, a[::-1]),
        "powers": lambda a, b: (a**2, a**3, a // b, a % b),
    }
    same(functions, a, b)


def test_a_zero_in_the_text_is_a_number_like_any_other():
    functions = {
        "0 - x": lambda x: np.zeros(2) - x,
        "bearing": lambda x: jnp.arctan2(*(np.zeros(2) - x)),
        "x * 0": lambda x: x * np.array([0.0, -0.0]),
        "0 / x": lambda x: 0 / x,
        "-0": lambda x: jnp.arctan2(-jnp.zeros(2), x),
        "matrix": lambda x: jnp.arctan2(*(np.diag([-1.0, 1]) @ jnp.nan_to_num(x))),
    }
    same(functions, pairs("float").T)


def test_a_factorisation_that_fails_spoils_the_same_entries():
    def failed(function):
        return lambda x: [
            jax.tree.map(jnp.isfinite, function(m, x + 5))
            for m in (jnp.diag(x), jnp.tril(jnp.outer(x, x)), jnp.outer(x, x[::-1]))
        ]

    functions = {
        "cholesky": lambda m, y: jnp.linalg.cholesky(m)[2, 2],
        "solve": lambda m, y: jnp.linalg.solve(m, y),
        "inverse": lambda m, y: jnp.linalg.inv(m).sum(),
        "triangular": lambda m, y: jax.scipy.linalg.solve_triangular(m, y, lower=True),
        "determinant": lambda m, y: jnp.linalg.slogdet(m)[1],
        "qr": lambda m, y: jnp.linalg.qr(m)[1].sum(),
    }
    diagonals = np.array(list(itertools.product([-1, 0, 4, np.nan], repeat=3)))
    same({name: failed(f) for name, f in functions.items()}, diagonals)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_constants_overflow_in_silence():
    def guarded(x):
        singular = jnp.diag(jnp.array([0.0, 2.0]))
        return jnp.where(x > 9, jnp.linalg.inv(singular) @ x + jnp.log(-singular[1]), x)

    same({"guarded": guarded}, np.ones((3, 2)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_long_row_of_results_keeps_its_order_on_every_path(dtype):
    rows = np.arange(37 * 203, dtype=dtype).reshape(37, 203)
    np.testing.assert_array_equal(on_kernel(lambda x: x + 1, rows), rows + 1)


def test_shared_work_on_xla_may_hold_dead_code_on_an_input_that_it_drops():
    from filtrax._engine.body import on_xla

    def work(x, unread):
        jnp.sin(unread)
        return 2 * x

    inputs = [np.ones(2), np.ones(3)]
    assert on_xla(jax.make_jaxpr(work)(*inputs))(inputs)[0].tolist() == [2, 2]

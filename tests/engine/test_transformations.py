"""The kernel under a user's own transformations, against XLA and finite differences."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.sharding import PartitionSpec

import filtrax as fx
from filtrax._engine import bounded_while
from tests.helpers import KEY, check_gradient, close, swing

TS = np.arange(9.0) / 4
YS = np.random.default_rng(0).normal(size=(3, 9, 1))
YS[1, 4] = np.nan
AT = np.array([0.9, 0.4])


def model(p, adaptive=False):
    signal = fx.SDE(
        lambda t, x, u: p[0] * swing(t, x, u),
        [0.1, 0.5],
        substeps=None if adaptive else 1,
    )
    sensor = fx.Sampled(lambda t, x, u: jnp.tanh(x[0]), fx.noise.Normal(p[1]))
    return fx.Model(signal, sensor, fx.Gaussian([1.0, 0], 0.2))


def ekf(p, **options):
    return fx.ExtendedKalman(model(p, **options))


def study(p, paths):
    return fx.monte_carlo(model(AT), {"f": ekf(p)}, TS, paths=paths, key=KEY)["f"]


LOSSES = {
    "track": lambda p: fx.run(ekf(p), TS, YS[1]).log_likelihood,
    "batch": lambda p: fx.run(ekf(p), TS, YS).log_likelihood.prod(),
    "smooth": lambda p: fx.smooth(ekf(p), TS, YS).mean.var(),
    "forecast": lambda p: fx.forecast(ekf(p), TS, YS[0], [2.25, 2.5]).cov.sum(),
    "simulate": lambda p: fx.simulate(model(p), TS, key=KEY, paths=3).ys.var(),
    "few paths": lambda p: jnp.log(study(p, 5).mean_mse),
    "many paths": lambda p: (s := study(p, 70)).mean_mse + s.mse[-1, 0],
    "adaptive": lambda p: fx.run(ekf(p, adaptive=True), 3 * TS, YS[0]).mean[-1, 0],
}


def _sharded(f):
    mesh = jax.make_mesh(
        (1,), ("x",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:1]
    )
    own = PartitionSpec("x")
    each = jax.shard_map(
        lambda ps: f(ps[0])[None], mesh=mesh, in_specs=own, out_specs=own
    )
    return lambda p: each(p[None])[0]


# Each takes a smooth function of two numbers to another.
WRAPPERS = {
    "jit": jax.jit,
    "filter_jit": eqx.filter_jit,
    "checkpoint": jax.checkpoint,
    "vmap": lambda f: lambda p: jax.vmap(f)(p * jnp.array([[1.0], [1.1], [0.8]])).sum(),
    "scan": lambda f: (
        lambda p: jax.lax.scan(lambda p, _: (1.1 * p, f(p)), p, length=2)[1].sum()
    ),
    "cond": lambda f: lambda p: jax.lax.cond(p[0] > 0, f, jnp.sum, p),
    "shard_map": _sharded,
    "grad": lambda f: lambda p: jax.grad(f)(p) @ p,
    "filter_grad": lambda f: lambda p: sum(eqx.filter_value_and_grad(f)(p))[1],
    "jvp": lambda f: lambda p: jax.jvp(f, (p,), (p[::-1],))[1],
}
DERIVATIVES = ("grad", "filter_grad", "jvp")


def check_nest(loss, names):
    def nest(names):
        return functools.reduce(
            lambda f, k: WRAPPERS[k](f), names, lambda p: LOSSES[loss](p)
        )

    with fx.engine("kernel"):
        actual = jax.jit(nest(names))(AT)
        check_gradient(nest(names), AT)
    with fx.engine("xla"):
        close(actual, jax.jit(nest(names))(AT), 1e-9)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(1, 10))]
)
@pytest.mark.slow
def test_a_random_nest(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice([x for x in WRAPPERS if x not in DERIVATIVES], 3).tolist()
    names = [x if x not in names[:k] else "jit" for k, x in enumerate(names)]
    if seed % 2:
        names[rng.integers(3)] = rng.choice(DERIVATIVES)
    check_nest(list(LOSSES)[seed % len(LOSSES)], names)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["track", "few paths"])
def test_inside_a_users_shard_map(loss):
    check_nest(loss, ["shard_map"])


@pytest.mark.slow
def test_a_hessian_is_the_slope_of_the_gradient():
    with fx.engine("kernel"):
        slope, hessian = (
            jax.jit(jax.grad(LOSSES["track"])),
            jax.hessian(LOSSES["track"])(AT),
        )
        close(
            hessian,
            [(slope(AT + h) - slope(AT - h)) / 2e-6 for h in 1e-6 * np.eye(2)],
            1e-6,
        )


@pytest.mark.parametrize("rows", [9, pytest.param(300, marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_gradients_reach_readings_inputs_and_times(rows):
    signal = fx.SDE(lambda t, x, u: swing(t, x, u) + u * jnp.cos(t), 0.3, substeps=1)
    filter = fx.ExtendedKalman(fx.Model(signal, model(AT).sensor, model(AT).prior))

    def loss(data):
        ts, ys, inputs = data
        estimate = fx.run(filter, ts, ys, inputs=inputs)
        return estimate.log_likelihood.sum() + estimate.mean.var()

    rng = np.random.default_rng(0)
    data = (np.arange(rows) / 4, rng.normal(size=(3, rows, 1)), rng.normal(size=rows))
    with fx.engine("kernel"):
        check_gradient(loss, data)
        twice = jax.tree.map(lambda x: jnp.stack([x, x]), data)
        for both, one in zip(
            jax.jit(jax.vmap(jax.grad(loss)))(twice), jax.grad(loss)(data), strict=True
        ):
            close(both[1], one)


@pytest.mark.slow
def test_a_loop_of_unknown_length_has_derivatives_of_any_order():
    def halved(x):
        return bounded_while(
            lambda y: y > 1, lambda y: jnp.sqrt(y) * 0.9 + 0 * x, x**2, 50
        )

    def written_out(x):
        return functools.reduce(
            lambda y, _: jnp.where(y > 1, jnp.sqrt(y) * 0.9, y), range(9), x**2
        )

    xs = jnp.array([0.5, 3.0, 80.0])
    for first, second in [
        (jax.grad, jax.grad),
        (jax.jacfwd, jax.grad),
        (jax.grad, jax.jacfwd),
    ]:
        ours, expected = (
            jax.jit(jax.vmap(second(first(f))))(xs) for f in (halved, written_out)
        )
        close(ours, expected)
    close(
        *(
            jax.grad(lambda xs, f=f: jax.vmap(f)(xs).sum())(xs)
            for f in (halved, written_out)
        )
    )


@pytest.mark.slow
def test_forward_mode_passes_through_a_models_own_while_loop():
    def error(a):
        def move(t, x, u):
            return jax.lax.while_loop(lambda x: x[0] > 0.3, lambda x: a * x, x)

        world = fx.Model(fx.Discrete(move, 0.1), model(AT).sensor, fx.Gaussian(1.0, 0.1))
        return fx.run(fx.UnscentedKalman(world), TS, YS[0]).log_likelihood

    close(
        jax.jvp(error, (0.5,), (1.0,))[1],
        (error(0.5 + 1e-7) - error(0.5 - 1e-7)) / 2e-7,
        1e-5,
    )


@pytest.mark.parametrize("wrapper", ["jit", "vmap", "grad", "jvp", "scan"])
@pytest.mark.slow
def test_a_failure_is_raised_under_each(wrapper):
    ys = np.zeros((3000, 1))
    ys[-1] = np.inf

    def early(p):
        return fx.run(ekf(p), np.arange(3000) / 4, ys).mean[1, 0]

    with pytest.raises(Exception, match="a reading is infinite"):
        jax.block_until_ready(jax.jit(WRAPPERS[wrapper](early))(AT))


def test_outputs_that_are_dropped_are_never_stored():
    def means(ys):
        return fx.run(ekf(AT), np.arange(500) / 4, ys).mean

    ys = jnp.zeros((200, 500, 1))
    memory = jax.jit(means).lower(ys).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.1 * memory.output_size_in_bytes


@pytest.mark.slow
def test_a_gradients_memory_is_flat_in_paths():
    def scratch(paths):
        program = (
            jax.jit(jax.grad(lambda p: study(p, paths).mean_mse)).lower(AT).compile()
        )
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(10**9) == scratch(10**6) < 1e6


@pytest.mark.slow
def test_pickling_a_compiled_run_names_what_works():
    def last(ys):
        return fx.run(fx.ExtendedKalman(model(AT)), TS, ys, throw=False).mean[-1]

    compiled = jax.jit(last).lower(YS[0]).compile()
    with pytest.raises(TypeError, match="jax.export"):
        serialize_executable.serialize(compiled)


@pytest.mark.slow
def test_an_export_holds_no_call_of_ours():
    def loss(p):
        return fx.run(ekf(p), TS, YS[0], throw=False).log_likelihood

    both = jax.jit(jax.value_and_grad(loss))
    assert "@filtrax_paths" in both.lower(AT).as_text()
    exported = jax.export.deserialize(jax.export.export(both)(AT).serialize())
    assert "custom_call @filtrax" not in exported.mlir_module()
    close(exported.call(AT)[1], both(AT)[1])

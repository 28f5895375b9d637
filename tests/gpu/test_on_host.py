"""Both of a GPU's routes, run on the host against plain XLA."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._engine import sum_over_paths
from filtrax._engine.gpu import kernel
from filtrax._engine.jaxprs.reading import read
from filtrax._engine.jaxprs.rewriting import without_conditionals
from tests.engine.both import agree, on_kernel
from tests.engine.test_functions import everywhere
from tests.engine.test_rules import MATRICES, STEPS, TABLE, WILD
from tests.helpers import KEY, cases, close, oscillator, saydy_filters
from tests.models import constant_velocity

MODEL, FILTERS = saydy_filters()
TS = np.linspace(0, 0.5, 6)
ON_KERNEL = {k: f for k, f in FILTERS.items() if k not in ("grid", "ensemble")}


def on_both(function, *arguments):
    results = []
    for engine in ("kernel", "xla"):
        with fx.engine(engine):
            results.append(
                jax.tree.leaves(jax.jit(lambda *xs: function(*xs))(*arguments))
            )
    return list(zip(*results, strict=True))


def everything(filter):
    """A study, and a batch with gaps and a failure. Neither fills its last warp."""
    ys = np.random.default_rng(0).normal(0, 0.1, (35, 6, 1))
    ys[1, 2:4], ys[34, 5] = np.nan, np.inf

    def error(factor):
        def scale(f):
            return getattr(f, "filters", [f])[0].model.sensor.noise.scale

        entrant = {"f": eqx.tree_at(scale, filter, scale(filter) * factor)}
        score = fx.monte_carlo(MODEL, entrant, TS, paths=33, key=KEY)["f"]
        return score.mean_mse, score.mse

    def both(factor):
        got = fx.run(filter, TS, ys, key=KEY, throw=False)
        study = (
            error
            if isinstance(filter, fx.Particle)
            else jax.value_and_grad(error, has_aux=True)
        )
        return got.mean[:-1], got.result, got.failed_at, study(factor)

    for ours, expected in on_both(both, 1.1):
        close(ours, expected)


@pytest.mark.parametrize("filter", cases(ON_KERNEL, quick={"gain"}))
@pytest.mark.slow
def test_the_ptx_kernel_agrees_on_every_filter(filter, ptx_kernel):
    everything(filter)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["unscented", "gain", "interacting"])
def test_the_fused_form_agrees(name, fused):
    everything(FILTERS[name])


@pytest.mark.exhaustive
@pytest.mark.parametrize("route", ["ptx_kernel", "fused"])
def test_simulation_smoothing_and_their_gradients_in_float32(route, request, float32):
    request.getfixturevalue(route)
    model = constant_velocity(fx.noise.Normal(1.0))

    def spread(ys):
        return fx.smooth(fx.Kalman(model), np.arange(6.0), ys).mean.var()

    def both(key):
        ys = fx.simulate(model, np.arange(6.0), key=key, paths=37).ys
        return ys, jax.value_and_grad(spread)(ys)

    for ours, expected in on_both(both, KEY):
        assert ours.dtype == np.float32
        close(ours, expected, 1e-4)


@pytest.mark.parametrize("route", ["ptx_kernel", "fused"])
def test_rules_that_branch_loop_and_look_up(route, request):
    request.getfixturevalue(route)
    names = ["integers", "look-up", "updates", "switch", "batched while", "order"]
    names += ["large carry", "long scan"] * (route == "ptx_kernel")
    agree(lambda *xs: [STEPS[name](*xs) for name in names], *MATRICES, WILD)


@pytest.mark.parametrize("route", ["ptx_kernel", "fused"])
def test_paths_that_add_to_the_same_places(route, request):
    request.getfixturevalue(route)

    def one(table, path):
        def step(total, k):
            return total + table[(k + path.astype(int)) % 7, 0] ** 2 * table[k, 1], None

        return jax.lax.scan(step, 0.0, jnp.arange(300))[0]

    for ours, expected in on_both(
        jax.grad(lambda x: sum_over_paths(one, x, 45)), TABLE[:300]
    ):
        close(ours, expected)


@pytest.mark.parametrize("paths", [1, 31, 129, 1000])
def test_each_path_counts_once_over_rounds_and_launches(paths, ptx_kernel, monkeypatch):
    monkeypatch.setattr(kernel, "_MOST_THREADS", 128)
    monkeypatch.setattr(kernel, "_WORK_PER_THREAD", 16)

    def numbers(shared, path, own):
        return path.astype(float) * own, (path % 2).astype(int)

    with fx.engine("kernel"):
        for call in (sum_over_paths, jax.jit(sum_over_paths, static_argnums=(0, 2))):
            sums = call(numbers, (), paths, np.arange(paths, dtype=float))
            assert [x.item() for x in sums] == [np.sum(np.arange(paths) ** 2), paths // 2]
        assert on_kernel(lambda x: x + 1, np.arange(paths)).tolist() == [
            *range(1, paths + 1)
        ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@np.errstate(all="ignore")
def test_its_own_far_angles_and_remainders(dtype, ptx_kernel):
    x = everywhere(dtype)[::3]
    x, y = (
        np.append(x, [np.inf, 1, 1]).astype(dtype),
        np.append(x[::-1], [1, np.inf, 0]).astype(dtype),
    )
    sine, rest = on_kernel(lambda x, y: (jnp.sin(x), jnp.fmod(x, y)), x, y)
    np.testing.assert_allclose(sine, np.sin(x.astype(float)), 0, 8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(rest, np.fmod(x, y), 0, np.finfo(dtype).tiny)


def test_a_print_is_refused_with_the_reason(ptx_kernel):
    with pytest.raises(ValueError, match="calls back into Python"):
        on_kernel(lambda x: (jax.debug.print("{}", x), x)[1], np.ones(3))


@pytest.mark.slow
def test_without_conditionals_a_program_gives_the_same():
    def run(ys):
        return fx.Stepper(filter).step(fx.Stepper(filter).init(), ys[0], ys).mean

    filter = fx.UnscentedKalman(oscillator(fx.Sampled))
    branching = jax.make_jaxpr(run)(np.ones(2))
    straight = without_conditionals(branching)
    for jaxpr in (branching, straight):
        conds = (e.original for e, _ in read(jaxpr).walk() if e.name == "cond")
        assert any(not e.params.get("branches_platforms") for e in conds) == (
            jaxpr is branching
        )
    for ys in (np.array([0.0, 1]), np.array([0.3, 1])):
        close(jax.extend.core.jaxpr_as_fun(straight)(ys)[0], run(ys))

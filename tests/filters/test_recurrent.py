"""A learned correction with a memory."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import expit

import filtrax as fx
from tests.export.test_c import check_replay
from tests.helpers import KEY, close, oscillator, van_loan

MODEL = oscillator(fx.Sampled)
TS = np.arange(12) / 4


def readings():
    ys = np.random.default_rng(0).normal(size=(len(TS), 2))
    ys[3] = ys[6, 0] = np.nan
    return ys


def trained(filter, **options):
    """As if it were: the output layer is no longer zero."""
    start = fx.Recurrent(filter, key=KEY, width=5, **options)
    output = 0.2 * jax.random.normal(jax.random.key(1), start.network.output.shape)
    return eqx.tree_at(lambda f: f.network.output, start, output)


def test_it_is_its_equations():
    filter = trained(fx.Kalman(MODEL), features=lambda x: x[:1])
    net = jax.tree.map(np.asarray, filter.network)
    move, added = van_loan(np.asarray(MODEL.signal.drift), np.diag([0, 0.49]), 0.25)
    mean = np.asarray(MODEL.prior.mean)
    cov = np.asarray(MODEL.prior.cov)
    hidden = np.zeros(5)
    expected = []
    for row, y in enumerate(readings()):
        if row:
            mean = move @ mean
            cov = move @ cov @ move.T + added
        if (seen := ~np.isnan(y)).any():
            h = np.asarray(MODEL.sensor.function)[seen]
            total = h @ cov @ h.T + np.diag(np.array([0.09, 0.36])[seen])
            error = y[seen] - h @ mean
            gain = cov @ h.T @ np.linalg.inv(total)
            removed = np.diag(gain @ total @ gain.T)
            unit = np.sqrt(removed + 1e-4 * np.diag(cov))
            z = gain @ error / unit
            nis = error @ np.linalg.solve(total, error) / seen.sum()
            shown = [np.arcsinh(z), np.log1p(z**2), removed / np.diag(cov), np.log1p(nis)]
            both = np.hstack([*shown, mean[0], hidden])
            gate = expit(net.gates @ both + net.gate_bias)
            hidden += gate * (
                np.tanh(net.candidates @ both + net.candidate_bias) - hidden
            )
            a, b = np.split(net.output @ hidden, 2)
            mean = (
                mean + 4 * expit(2 * a - np.log(3)) * (gain @ error) + removed / unit * b
            )
            cov = cov - gain @ h @ cov
        expected.append(mean)
    close(fx.run(filter, TS, readings()).mean, expected)


INNER = {
    "gain": lambda: fx.GainFilter(MODEL, 0.3),
    "gated": lambda: fx.UnscentedKalman(MODEL, gate=0.9),
    "iterated": lambda: fx.IteratedKalman(MODEL, 2, 2),
    "bank": lambda: fx.InteractingModels([fx.Kalman(MODEL)] * 2, np.full((2, 2), 0.5)),
    "ensemble": lambda: fx.EnsembleKalman(MODEL, 10),
    "particle": lambda: fx.Particle(MODEL, 500),
    "grid": lambda: fx.Grid(MODEL, [-4, -4], [4, 4], 61),
    "steady": lambda: fx.Kalman(MODEL, steady=True),
    "itself": lambda: trained(fx.Kalman(MODEL)),
}


@pytest.mark.parametrize("name", INNER)
@pytest.mark.filterwarnings("ignore::filtrax.FilterWarning")
@pytest.mark.exhaustive
def test_it_starts_as_any_filter_and_then_corrects_it(name):
    inner = INNER[name]()
    start = fx.Recurrent(inner, key=KEY, width=3)
    ys = np.nan_to_num(readings()) if name == "steady" else readings()
    ours, theirs = (fx.run(f, TS, ys, key=KEY) for f in (start, inner))
    close(ours.mean, theirs.mean)
    if theirs.cov is not None:
        close(ours.cov, theirs.cov)
    moved = fx.run(
        eqx.tree_at(lambda f: f.network.output_bias, start, replace_fn=lambda x: x + 0.1),
        TS,
        ys,
        key=KEY,
    )
    assert 1e-3 < np.abs(moved.mean - theirs.mean).max() < 1


@pytest.mark.slow
def test_it_saves_and_exports(tmp_path):
    filter = trained(fx.Kalman(MODEL))
    fx.save(tmp_path / "filter.npz", filter)
    like = fx.Recurrent(fx.Kalman(MODEL), key=jax.random.key(5), width=5)
    loaded = fx.load(tmp_path / "filter.npz", like=like)
    assert eqx.tree_equal(loaded, filter)
    check_replay(loaded, tmp_path, TS, readings())


def test_the_parts_of_its_filter_can_be_picked():
    start = fx.Recurrent(fx.Kalman(MODEL, limiter=fx.limiters.Huber()), key=KEY)
    changed = eqx.tree_at(lambda f: f.filter.limiter.threshold, start, 2.0)
    assert changed.filter.limiter.threshold == 2 and changed.filter.model is changed.model
    with pytest.raises(TypeError, match="filter such as"):
        fx.Recurrent(MODEL, key=KEY)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_tuned_it_closes_most_of_the_gap_to_the_optimum(float32):
    problem = fx.problems.get("jumping-target")
    kalman = problem.filters["Kalman"]
    options = {"weights": problem.weights, "key": KEY}
    start = fx.Recurrent(kalman, key=KEY)
    tuned = fx.tune(
        start, problem.model, problem.ts, where=lambda f: f.network, steps=60, **options
    )
    # The optimum is above 2.25, by bounds.optimal.
    assert tuned.after < tuned.before / 3 + 2.25 * 2 / 3

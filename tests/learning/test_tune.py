import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax._learning.parameters import Parameters
from filtrax._learning.tune.checkpoint import Checkpoint
from tests.helpers import KEY, check_gradient, close, oscillator, scalar, swing

MODEL, TS = scalar(), np.linspace(0, 6, 121)
BEST_GAIN = 1.2  # Kalman's, in the steady state at this step: 0.2996 / 0.25.
FRESH = jax.random.key(99)


def tune_gain(world=MODEL, start=0.3, **options):
    options = {"steps": 60, "paths": 256, "burn_in": 2.0} | options
    return fx.tune(
        fx.GainFilter(MODEL, start), world, TS, where=lambda f: f.gain, key=KEY, **options
    )


@pytest.mark.parametrize(
    "optimizer, steps",
    [(None, 150), pytest.param(optax.lbfgs(), 10, marks=pytest.mark.exhaustive)],
)
@pytest.mark.optimised
def test_a_constant_gain_becomes_kalmans(optimizer, steps):
    tuned = tune_gain(optimizer=optimizer, steps=steps, start=0.5)
    close(tuned.filter.gain, BEST_GAIN, 0.08)
    assert tuned.history.shape == (steps,) and tuned.change.interval[1] < 0
    assert eqx.tree_equal(
        *(jax.tree.map(np.asarray, m) for m in (tuned.filter.model, MODEL))
    )


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_schedule_recovers_the_kalman_filter():
    model = fx.Model(MODEL.signal, MODEL.sensor, fx.Gaussian(0.0, 4.0))
    start = fx.GainFilter(model, fx.gains.Scheduled(0.5, 6 * np.linspace(0, 1, 10) ** 2))
    tuned = fx.tune(start, model, TS, where=lambda f: f.gain, key=KEY)
    filters = {"tuned": tuned.filter, "Kalman": fx.Kalman(model)}
    assert (
        fx.monte_carlo(model, filters, TS, paths=20_000, key=FRESH)
        .compare("tuned", "Kalman")
        .excess
        < 0.02
    )


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_schedule_beats_the_bound_optimal_filter():
    problem = fx.problems.get("saydy-1")
    tuned = problem.tune(key=KEY, steps=40, paths=256)
    filters = {"tuned": tuned.filter, "start": problem.filters["bound-optimal"]}
    study = fx.monte_carlo(problem.model, filters, problem.ts, paths=8000, key=FRESH)
    assert study.compare("tuned", "start").interval[1] < 0


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_spline_learns_the_score():
    problem = fx.problems.get("limiter-mixture")
    ts = problem.ts[:501]
    tuned = fx.tune(
        problem.tunable,
        problem.model,
        ts,
        where=problem.where,
        key=KEY,
        steps=100,
        paths=256,
    )
    filters = {
        "tuned": tuned.filter,
        "score": problem.filters["score"],
        "start": problem.tunable,
    }
    study = fx.monte_carlo(
        problem.model, filters, ts, paths=4000, key=FRESH, reference="score"
    )
    assert (
        study.compare("tuned").excess_interval[1] < 0.02 < study.compare("start").excess
    )


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_learned_law_comes_near_the_optimal_filter():
    problem = fx.problems.get("absolute-drift")
    tuned = problem.tune(key=KEY, steps=150, paths=512)
    study = problem.compare(key=FRESH, extra={"tuned": tuned.filter})
    assert study.compare("tuned").excess < 0.04 < study.compare("local").excess


def _parts():
    curved = scalar(
        fx.noise.Mixture([0.9, 0.1], [0.3, 2]), drift=lambda t, x, u: jnp.sin(2 * x)
    )
    plane = fx.Model(
        fx.SDE(swing, 0.5),
        fx.Continuous(1.0, fx.noise.Normal(cov=[[1, 0.3], [0.3, 0.5]])),
        oscillator().prior,
    )
    learned = fx.laws.Learned
    return {
        "limiter": fx.Kalman(
            scalar(curved.sensor.noise), limiter=fx.limiters.Spline(5, odd=False)
        ),
        "schedule": fx.GainFilter(
            plane, fx.gains.Scheduled(0.5, [0, 0.4, 1], shape=(2, 2))
        ),
        "table": fx.GainFilter(
            curved, fx.gains.Table([0, 1], [1, 0.5]), fx.limiters.Huber()
        ),
        "learned gain": fx.GainFilter(curved, fx.gains.Learned(0.5, curved, key=KEY)),
        "law": fx.TwoStep(curved, learned(fx.laws.Local(), curved, key=KEY)),
        "bilinear law": fx.TwoStep(plane, learned(fx.laws.Bilinear(), plane, key=KEY)),
        "sensor law": fx.TwoStep(
            plane, learned(fx.laws.Jacobian(), plane, key=KEY, part="sensor")
        ),
        "factorisation": fx.StateDependentRiccati(
            plane, fx.sdre.LearnedFactorisation(plane, key=KEY)
        ),
    }


@pytest.mark.parametrize("filter", (PARTS := _parts()).values(), ids=PARTS)
@pytest.mark.exhaustive
def test_gradient_of_every_tunable_part_and_its_design_noise(filter):
    parameters = Parameters(filter, lambda f: f, float)

    def loss(at):
        entrant = {"f": parameters.at(at)}
        return fx.monte_carlo(filter.model, entrant, TS[:12], paths=8, key=KEY)[
            "f"
        ].mean_mse

    rng = np.random.default_rng(1)
    check_gradient(
        loss, tuple(0.05 * rng.normal(size=x.shape) for x in parameters.origin), 1e-4
    )


@pytest.mark.slow
def test_wild_steps_leave_a_valid_model():
    sensor = fx.Sampled(1.0, fx.noise.Mixture([0.9, 0.1], [1, 3]))
    filter = fx.Kalman(
        fx.Model(fx.Discrete(0.9, [[1, 1], [1, 1]]), sensor, oscillator().prior)
    )
    parameters, rng = (
        Parameters(filter, lambda f: f.model, float),
        np.random.default_rng(0),
    )
    model = parameters.at(
        tuple(5 * rng.normal(size=x.shape) for x in parameters.origin)
    ).model
    for cov in (model.prior.cov, model.signal.cov):
        assert np.linalg.eigvalsh(cov).min() > -1e-12 * abs(cov).max()
    assert np.all(model.sensor.noise.scales > 0)
    close(model.sensor.noise.weights.sum(), 1)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_several_models_meet_between_their_own_optima():
    models = [scalar(fx.noise.Normal(0.3)), scalar(fx.noise.Normal(1.5))]
    mean, worst = (
        tune_gain(models, 1.0, combine=c).filter.gain for c in ("mean", "worst")
    )
    close(worst, 0.2, 0.25)  # The noisier model's own Kalman gain.
    assert 0.3 < mean < 0.6


@pytest.mark.exhaustive
def test_weights_and_a_loss_of_ones_own():
    model = oscillator()
    options = {"where": lambda f: f.gain, "key": KEY, "steps": 10, "paths": 64}
    start = fx.GainFilter(model, 0.1 * np.eye(2))
    weighted = fx.tune(start, model, TS, weights=[0, 2], **options)
    own = fx.tune(
        start, model, TS, loss=lambda t, x, m: 2 * (x[1] - m[1]) ** 2, **options
    )
    close(weighted.filter.gain, own.filter.gain)


@pytest.mark.parametrize("runs, steps", [(200, 121), (None, 20_000)])
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_recorded_runs_with_patchy_truth(runs, steps):
    ts = 0.05 * np.arange(steps)
    path = fx.simulate(MODEL, ts, key=FRESH, paths=runs)
    recording = fx.Trajectory(path.xs.at[..., ::3, :].set(jnp.nan), path.ys)
    tuned = fx.tune(
        fx.GainFilter(MODEL, 0.3),
        recording,
        ts,
        where=lambda f: f.gain,
        key=KEY,
        paths=64,
        burn_in=2.0,
    )
    close(tuned.filter.gain, BEST_GAIN, 0.25)


@pytest.mark.exhaustive
def test_steps_with_a_bad_gradient_are_skipped_and_counted():
    def rarely_bad(t, x, m):
        return (x - m) ** 2 + 0 * jnp.sqrt(jnp.where(x > 3, 0 * m, 1.0))

    with pytest.warns(fx.FilterWarning, match="skipped"):
        tuned = tune_gain(loss=rarely_bad)
    assert 0 < tuned.skipped < 60 and tuned.after < tuned.before


def test_no_gain_is_warned_of_and_the_start_is_kept():
    with pytest.warns(fx.FilterWarning, match="no better"):
        tuned = tune_gain(start=BEST_GAIN, steps=10, optimizer=optax.sgd(-5.0))
    assert tuned.filter.gain == BEST_GAIN


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_filter(tmp_path, monkeypatch):
    unbroken, file, write, writes = (
        tune_gain(),
        tmp_path / "run.npz",
        Checkpoint.write,
        [],
    )

    def dying(self, progress):
        writes.append(progress.counts[0])
        if len(writes) == 4:
            raise KeyboardInterrupt
        write(self, progress)

    monkeypatch.setattr(Checkpoint, "write", dying)
    with pytest.raises(KeyboardInterrupt):
        tune_gain(checkpoint=file)
    resumed = tune_gain(checkpoint=file)
    assert writes == [10, 20, 30, 40, 40, 50, 60]
    assert resumed.filter.gain == unbroken.filter.gain
    np.testing.assert_array_equal(resumed.history, unbroken.history)
    before = file.read_bytes()
    for change in ({"start": 0.4}, {"loss": lambda t, x, m: abs(x - m)}):
        with pytest.raises(ValueError, match="not a checkpoint of this run"):
            tune_gain(checkpoint=file, **change)
    assert file.read_bytes() == before


@pytest.mark.exhaustive
def test_fit_finds_the_closed_form_maximum():
    ys = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[4, 1], [1, 0.5]], (3, 100)
    )
    sensor = fx.Sampled(1.0, fx.noise.Normal(cov=np.eye(2)))
    filter = fx.Kalman(fx.Model(fx.Discrete(0.0, 0.0), sensor, fx.Gaussian([0, 0], 0)))
    fitted = fx.fit(filter, np.arange(100), ys, where=lambda f: f.model.sensor.noise)
    flat = ys.reshape(-1, 2)
    close(fitted.filter.model.sensor.noise.cov, flat.T @ flat / 300, 1e-6)
    close(
        fitted.log_likelihood,
        fx.run(fitted.filter, np.arange(100), ys).log_likelihood.sum(),
    )

"""Cones of matrices: their bounds, their filters, and what is refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import filtrax as fx
from tests.helpers import KEY, check_gradient, close, oscillator, swing

TS = np.linspace(0, 10, 501)
SWING = np.array([[[0, 1], [-1, -0.2]], [[0, 1], [1, -0.2]]])


def pendulum(bend=0.0, diffusion=0.5, cov=1.0):
    sensor = fx.Continuous(
        lambda t, x, u: x[:1] + bend * jnp.sin(x[:1]), fx.noise.Normal(0.1)
    )
    model = fx.Model(fx.SDE(swing, [0.0, diffusion]), sensor, fx.Gaussian([0, 0], cov))
    return model, fx.Cone(SWING, ([[1 - bend, 0]], [[1 + bend, 0]]))


def variances(bound):
    return np.diagonal(bound, axis1=-2, axis2=-1)


def random_cone(seed, n=3, m=2):
    """A model whose every slope sweeps its whole range, with correlated readings."""
    rng = np.random.default_rng(seed)
    centre = np.vstack(
        [0.7 * rng.normal(size=(n, n)) - 1.5 * np.eye(n), rng.normal(size=(m, n))]
    )
    radius = 0.3 * rng.uniform(size=centre.shape) * (rng.uniform(size=centre.shape) < 0.6)
    root = np.eye(m) + 0.4 * rng.normal(size=(m, m))
    phases = rng.uniform(0, 6, centre.shape)

    def part(rows):
        return Wavy(*map(jnp.asarray, (centre[rows], radius[rows], phases[rows])))

    model = fx.Model(
        fx.SDE(part(slice(n)), 0.5 * np.eye(n) + 0.2 * rng.normal(size=(n, n))),
        fx.Continuous(part(slice(n, None)), fx.noise.Normal(cov=0.1 * root @ root.T)),
        fx.Gaussian(rng.normal(size=n), rng.uniform(0.2, 1, n)),
    )
    limits = np.stack([centre - radius, centre + radius])
    return model, fx.Cone(limits[:, :n], limits[:, n:])


class Wavy(eqx.Module):
    centre: jax.Array
    radius: jax.Array
    phases: jax.Array

    def __call__(self, t, x, u):
        return self.centre @ x + jnp.sum(self.radius * jnp.sin(x + self.phases), axis=1)


@pytest.mark.slow
def test_the_pendulums_bound():
    bounds = fx.bounds.cone(*pendulum(), TS[::100])
    assert bounds.upper.shape == bounds.lower.shape == (6, 2, 2)
    np.testing.assert_allclose(variances(bounds.upper[-1]), [0.036298, 0.199259], 2e-5)
    assert np.linalg.eigvalsh(bounds.upper - bounds.lower).min() > -1e-12


@pytest.mark.slow
def test_a_bent_sensor_in_float32(float32):
    upper = fx.bounds.cone(*pendulum(0.3), TS[::100]).upper
    assert upper.dtype == np.float32
    np.testing.assert_allclose(variances(upper[-1]), [0.077134, 0.38591], 1e-4)


@pytest.mark.exhaustive
def test_correlated_readings_against_the_equation_in_numpy():
    model, cone = random_cone(0)
    (a, d), (c, e) = (
        ((hi + lo) / 2, (hi - lo) / 2)
        for lo, hi in map(np.asarray, (cone.drift, cone.sensor))
    )
    q = np.asarray(model.signal.diffusion @ model.signal.diffusion.T)
    r = np.asarray(model.sensor.noise.cov)

    def rate(t, p):
        p = p.reshape(3, 3)
        s = np.sqrt(np.diag(p))
        noise = r
        for _ in range(300):
            gain = p @ c.T @ np.linalg.inv(noise)
            b = np.sqrt(np.diag(gain.T @ np.linalg.solve(p, gain)) / 3)
            noise = r + np.diag(e @ s / b)
        w = np.sqrt(np.diag(np.linalg.inv(p)) / 3)
        widened = (w @ d @ s + b @ e @ s) * p + np.diag(d @ s / w)
        return (a @ p + p @ a.T + widened + q - gain @ noise @ gain.T).ravel()

    solved = scipy.integrate.solve_ivp(rate, (0, 1), np.ravel(model.prior.cov), rtol=1e-8)
    close(
        fx.bounds.cone(model, cone, [0.0, 1.0]).upper[-1].ravel(), solved.y[:, -1], 1e-4
    )


@pytest.mark.exhaustive
def test_one_state_as_a_matrix_has_the_scalar_bound():
    model = fx.Model(
        fx.SDE(lambda t, x, u: jnp.tanh(x) - x, 0.2),
        fx.Continuous(lambda t, x, u: x + 0.2 * jnp.sin(x), fx.noise.Normal(0.2)),
        fx.Gaussian(0.0, 0.2),
    )
    numbers = np.array([[-1, 0], [0.8, 1.2]])
    matrices = fx.bounds.cone(model, fx.Cone(*numbers[..., None, None]), TS[:50]).upper
    close(
        matrices[:, 0, 0], fx.bounds.cone(model, fx.Cone(*numbers), TS[:50]).upper, 1e-8
    )


@pytest.mark.slow
def test_a_cone_of_no_width_is_the_kalman_filter():
    plain = oscillator()
    sensor = fx.Continuous(
        plain.sensor.function, fx.noise.Normal(cov=[[0.1, 0.05], [0.05, 0.3]])
    )
    model = fx.Model(plain.signal, sensor, plain.prior)
    a, c = np.asarray(model.signal.drift), np.asarray(sensor.function)
    cone = fx.Cone((a, a), (c, c))
    steady = scipy.linalg.solve_continuous_are(
        a.T, c.T, np.diag([0, 0.49]), sensor.noise.cov
    )
    bounds = fx.bounds.cone(model, cone, [0.0, 30.0])
    close(bounds.upper[-1], steady, 1e-8)
    close(bounds.lower[-1], steady, 1e-8)
    ys = np.array(fx.simulate(model, TS[:40], key=KEY).ys)
    ys[5:9, 0] = ys[7:12, 1] = np.nan
    expected = fx.run(fx.Kalman(model), TS[:40], ys).mean
    for filter in (
        fx.BoundOptimal(model, cone),
        fx.GainFilter(model, fx.gains.PathDependent()),
    ):
        close(fx.run(filter, TS[:40], ys).mean, expected)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:The bound is growing")  # It must hold all the same.
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_no_filter_is_above_its_bound_nor_below_the_lower_one(seed):
    model, cone = random_cone(seed)
    ts = np.linspace(0, 1.5, 301)
    fixed = 0.5 * np.asarray(cone.sensor[0]).T
    skewed = fx.Cone(
        cone.drift, cone.sensor, factors=([0.7, 1, 1.5], lambda t: 1 + t / 2)
    )
    bounds = fx.bounds.cone(model, cone, ts)
    wander = lambda t, x, u: fixed + 0.2 * jnp.sin(5 * x[:, None])  # noqa: E731
    entrants = [
        (fx.BoundOptimal(model, cone), bounds.upper),
        (fx.BoundOptimal(model, skewed), fx.bounds.cone(model, skewed, ts).upper),
        (fx.GainFilter(model, fixed), fx.bounds.gain(model, cone, fixed, ts)),
        (
            fx.GainFilter(model, wander),
            fx.bounds.gain(model, cone, (fixed - 0.2, fixed + 0.2), ts),
        ),
    ]
    paths = fx.simulate(model, ts, key=KEY, paths=4000)
    for filter, upper in entrants:
        errors = np.asarray(paths.xs - fx.run(filter, ts, paths.ys).mean)[:, ::30]
        moment = np.einsum("pti,ptj->tij", errors, errors) / len(errors)
        for found, low, high in zip(moment, bounds.lower[::30], upper[::30], strict=True):
            # An eigenvalue of a sample covariance strays by 2 sqrt(n / paths), or 5.5%.
            assert scipy.linalg.eigvalsh(found, high).max() < 1.09
            assert scipy.linalg.eigvalsh(found, low).min() > 0.91


@pytest.mark.exhaustive
def test_no_gain_has_a_lower_guarantee_and_tuning_one_lowers_it():
    model, cone = pendulum(0.3)
    ts = TS[:101:20]
    best = fx.gains.Bounding(cone)
    upper = fx.bounds.cone(model, cone, ts).upper
    close(fx.bounds.gain(model, cone, best, ts), upper, 1e-7)
    close(fx.bounds.gain(model, cone, fx.gains.Scheduled(best, [0, 2]), ts), upper, 1e-7)

    @jax.jit
    def guarantee(gain):
        return jnp.trace(fx.bounds.gain(model, cone, gain, ts)[-1])

    start = jnp.array([6.0, 5.0])
    check_gradient(guarantee, start)
    slope = jax.grad(guarantee)(start)
    assert guarantee(start - 0.3 * slope / jnp.linalg.norm(slope)) < guarantee(start)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_tuned_weights_lower_the_guarantee_and_it_still_holds():
    model, cone = pendulum(0.3)
    tight = fx.bounds.tighten_cone(model, cone, TS, steps=10)
    before, after = (variances(fx.bounds.cone(model, x, TS).upper) for x in (cone, tight))
    assert after.mean() < 0.98 * before.mean()
    study = fx.monte_carlo(
        model, {"f": fx.BoundOptimal(model, tight)}, TS, paths=4000, key=KEY
    )
    assert np.all(study["f"].mse - 4 * study["f"].stderr < after)


@pytest.mark.exhaustive
def test_without_noise_the_bound_falls_to_zero_as_birds_does():
    for cov in (1.0, [1.0, 0.0]):
        model, _ = pendulum(diffusion=0.0, cov=cov)
        stable = fx.SDE(
            lambda t, x, u: swing(t, x, u) * 0.1 + jnp.array([0.9 * x[1], -x[0] - x[1]]),
            0.0,
        )
        model = fx.Model(stable, model.sensor, model.prior)
        cone = fx.bounds.estimate_cone(model, (-7, 7), TS)
        bounds = fx.bounds.cone(model, cone, TS)
        assert variances(bounds.upper[-1]).max() < 1e-3 and not bounds.lower[1:].any()


@pytest.mark.exhaustive
def test_estimating_finds_corners_peaks_and_changes_in_time():
    def drift(t, x, u):
        peak = jnp.exp(-jnp.sum((x[1:] - 0.7) ** 2))
        return jnp.stack([x[0] * peak, jnp.prod(x), (1 + t) * jnp.sin(x[0]), -x[3] * u])

    model = fx.Model(
        fx.SDE(drift, 1.0),
        fx.Continuous(np.eye(1, 4), fx.noise.Normal(1.0)),
        fx.Gaussian(np.zeros(4), 1.0),
    )
    cone = fx.bounds.estimate_cone(
        model, (-4, [4, 4, 4, 5]), [0.0, 1.0], inputs=[1.0, 3.0]
    )
    low, high, *_ = cone.at(jnp.array(1.0))
    found = [high[0, 0], high[1, 0], low[1, 3], low[2, 0], high[3, 3], high[2, 1]]
    np.testing.assert_allclose(found, [1, 80, -64, -2, -3, 0], 1e-3)


@pytest.mark.exhaustive
def test_units_do_not_matter():
    model, cone = pendulum(0.3)
    units = np.array([1e4, 1e-4])
    scaled = fx.Model(
        fx.SDE(lambda t, x, u: units * swing(t, x / units, u), units * [0, 0.5]),
        fx.Continuous(
            lambda t, x, u: 1e3 * model.sensor.function(t, x / units, u),
            fx.noise.Normal(100.0),
        ),
        fx.Gaussian([0, 0], units**2),
    )
    limits = fx.Cone(SWING * units[:, None] / units, 1e3 * np.array(cone.sensor) / units)
    ours, theirs = (
        fx.bounds.cone(model, cone, TS[:9]),
        fx.bounds.cone(scaled, limits, TS[:9]),
    )
    close(theirs.upper / np.outer(units, units), ours.upper, 1e-7)
    close(theirs.lower / np.outer(units, units), ours.lower, 1e-7)


@pytest.mark.exhaustive
def test_a_cone_too_wide_says_so():
    model, cone = pendulum()
    blind = fx.Cone(SWING, ([[-1, 0]], [[3, 0]]))
    with pytest.warns(fx.FilterWarning, match="too wide"):
        fx.bounds.cone(model, blind, TS[::100])
    with pytest.raises(fx.NumericalError, match="too wide"):
        fx.bounds.cone(model, blind, 100 * TS[::100])
    with pytest.warns(fx.FilterWarning, match="too wide.*this gain"):
        fx.bounds.gain(model, cone, [0.1, 0.0], TS[::100])
    with pytest.raises(fx.NumericalError, match="too wide"):
        fx.run(fx.BoundOptimal(model, blind), np.arange(9000) / 10, np.zeros(9000))


@pytest.mark.slow
def test_a_wrong_cone_is_refused():
    model, cone = pendulum(0.3)
    with pytest.raises(ValueError, match=r"violates.*\(1, 0\) of the drift"):
        fx.BoundOptimal(model, fx.Cone(SWING * [[1, 1], [0.9, 1]], cone.sensor))
    with pytest.raises(ValueError, match=r"violates.*\(0, 0\) of the sensor"):
        fx.BoundOptimal(model, fx.Cone(SWING, ([[0.8, 0]], [[1.3, 0]])))
    with pytest.raises(ValueError, match=r"sensor must have shape \(1, 2\)"):
        fx.BoundOptimal(model, fx.Cone(SWING, SWING))
    with pytest.raises(ValueError, match=r"above high.*\(1, 0\)"):
        fx.Cone(SWING[::-1], cone.sensor)
    with pytest.raises(TypeError, match="not known in advance"):
        fx.bounds.gain(model, cone, fx.gains.PathDependent(), TS)


@pytest.mark.exhaustive
def test_what_only_the_values_show_is_refused():
    model, cone = pendulum()
    # The angle starts well known, and only the speed carries it out of the cone.
    still, _ = pendulum(cov=1e-4)
    near = fx.Cone(SWING - [[[0, 0], [0, 0]], [[0, 0], [1.9, 0]]], cone.sensor)
    with pytest.raises(ValueError, match="violates"):
        fx.bounds.cone(still, near, TS)
    with pytest.raises(Exception, match="leave the cone"):
        jax.block_until_ready(jax.jit(lambda x: fx.bounds.cone(still, x, TS))(near))
    jumpy = fx.SDE(
        lambda t, x, u: swing(t, x, u) + 0.1 * jnp.sign(x[0] + x[1] - 0.3), 1.0
    )
    with pytest.raises(ValueError, match="jump"):
        fx.bounds.cone(fx.Model(jumpy, model.sensor, model.prior), cone, TS)
    with pytest.raises(fx.NumericalError, match="factors are positive"):
        fx.bounds.cone(
            model, fx.Cone(SWING, cone.sensor, factors=(lambda t: 1 - t, 1)), TS
        )

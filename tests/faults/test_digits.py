"""Where float32 cannot hold a problem, it is worked around or said."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import filtrax as fx
from tests.helpers import KEY, close, scalar
from tests.models import walk

pytestmark = pytest.mark.usefixtures("float32")


def test_a_large_offset_is_warned_of():
    def walker(origin):
        model = fx.Model(
            fx.SDE([[0, 1], [0, 0]], [0, 0.1]),
            fx.Sampled([1, 0], fx.noise.Normal(0.02)),
            fx.Gaussian([origin, 0], [100.0, 4]),
        )
        ts = 0.01 * np.arange(300)
        return fx.run(fx.Kalman(model), ts, origin + 1.4 * ts).mean[-1, 1]

    assert walker(0.0) == pytest.approx(1.4, abs=1e-3)
    with pytest.warns(fx.FilterWarning, match="Subtract an origin"):
        walker(5.4e6)


def test_weights_that_cancel_are_warned_of():
    model = fx.Model(
        fx.Discrete(1.0, 0.01),
        fx.Sampled(lambda t, x, u: x**2, fx.noise.Normal(0.1)),
        fx.Gaussian(5.0, 0.01),
    )
    filter = fx.UnscentedKalman(model, rule=fx.quadrature.Unscented(1e-3, 2, 0))
    with pytest.warns(fx.FilterWarning, match="alpha"):
        fx.run(filter, range(3), [25.0, 25, 25])


def test_a_rounded_clock_is_warned_of_only_if_the_model_reads_it():
    ts = 1.7e9 + np.arange(5.0)
    fx.run(fx.Kalman(walk()), ts, np.zeros(5))
    with pytest.warns(fx.FilterWarning, match="Subtract the first time"):
        fx.run(
            fx.ExtendedKalman(scalar(drift=lambda t, x, u: jnp.sin(t) - x / 10)),
            ts,
            np.zeros(5),
        )


@pytest.mark.parametrize("df", [3, 1e3, 1e5, 1e8])
def test_student_with_many_degrees_of_freedom(df):
    z = np.array([0, 1.5, 4])
    close(fx.noise.StudentT(df).log_prob(z), scipy.stats.t(df).logpdf(z), 1e-5)


def test_the_most_extreme_draws_of_a_custom_noise():
    edge = jnp.array([[-1 + 2.0**-24, 1 - 2.0**-24]])
    close(
        fx.noise.Custom(lambda z: -jnp.abs(z)).from_uniform(edge),
        fx.noise.Laplace(1.0).from_uniform(edge),
        0.05,
    )


def test_integer_inputs_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="too large"):
        fx.simulate(walk(), [0, 1], key=KEY, inputs=np.array([2**40, 1]))

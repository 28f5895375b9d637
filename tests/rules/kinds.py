"""The kinds of model on which the rules are checked.

A kind is a signal, a sensor and a prior, each a function of a `Setting`. Every number of a
setting reaches the model in an array, so other units, another order or sharper readings
compile nothing new. A new signal or sensor joins with one such function and a line in `KINDS`.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import filtrax as fx
from filtrax._checks.capabilities import Feature

STEP = 0.25


@dataclasses.dataclass(frozen=True)
class Setting:
    """The numbers of a model. It is written in natural units, in which all is near one."""

    n: int = 2
    m: int = 2
    coupling: float = 1.0  # At 0 the last state is a stranger: independent, and unread.
    unrest: float = 1.0  # At 0 the last state has no motion or noise of its own.
    lag: float = 0.0  # At 1, with no unrest, it is the state before it a row ago.
    noise: float = 1.0  # A factor on the readings' noise.
    state_unit: float = 1.0
    reading_unit: float = 1.0
    time_unit: float = 1.0
    states_reversed: bool = False
    readings_reversed: bool = False

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    @property
    def states(self):
        """The matrix that takes a natural state to the model's. Only the first is scaled."""
        units = np.diag([self.state_unit, *np.ones(self.n - 1)])
        return units[::-1] if self.states_reversed else units

    @property
    def readings(self):
        """The same for a reading. Its components are scaled in opposite ways."""
        units = np.diag([self.reading_unit, 1 / self.reading_unit][: self.m])
        return units[::-1] if self.readings_reversed else units

    @property
    def drift(self):
        own = np.diag([*[-0.6] * (self.n - 1), -0.8 * self.unrest - self.lag / STEP])
        return own + self._linked(0.7 * np.eye(self.n, k=1) - 0.4 * np.eye(self.n, k=-1))

    @property
    def density(self):
        """Of the process noise."""
        own = np.diag([*[0.8] * (self.n - 1), 0.9 * self.unrest])
        return own + self.unrest * self._linked(0.15 * (1 - np.eye(self.n)))

    @property
    def prior_cov(self):
        return 0.6 * np.eye(self.n) + self._linked(0.1 * (1 - np.eye(self.n)))

    @property
    def sight(self):
        """The sensor's matrix."""
        matrix = np.array([[1.0, 0.2, 0.1], [0.5, -0.8, 0.6]])[: self.m, : self.n]
        matrix[:, -1] *= self.coupling
        return matrix

    @property
    def widths(self):
        """Of the noise on each of the model's readings."""
        return self.readings @ (self.noise * np.array([0.7, 0.9])[: self.m])

    def _linked(self, matrix):
        last = np.array([*np.ones(self.n - 1), self.coupling])
        return matrix * np.outer(last, last)


class Converted(eqx.Module):
    """A function of the natural state and of some numbers, in the model's units."""

    function: Callable = eqx.field(static=True)
    numbers: jax.Array
    inward: jax.Array
    outward: jax.Array

    def __call__(self, t, x, u):
        value = self.function(self.numbers, self.inward @ x, u)
        # A plain product would spread one component's NaN to the others.
        return jnp.sum(
            jnp.where(self.outward == 0, 0, self.outward * value[None]), axis=1
        )


def converted(s, function, numbers, outward):
    return Converted(function, *map(jax.device_put, (numbers, inv(s.states), outward)))


def inv(matrix):
    return np.linalg.inv(matrix)


def _bent(matrix, x, u):
    return matrix @ (x + 0.15 * jnp.tanh(x))


def _stepped(matrix, x, u):
    return x + _bent(matrix, x, u)


def _pushed(matrix, x, u):
    return _bent(matrix, x, u).at[0].add(u[0])


def _reminded(matrix, x, u):
    return _stepped(matrix, x, u).at[0].add(-0.2 * u)


def _aimed(matrix, x, u):
    """The last input serves the last reading alone, and is NaN where that is missing."""
    return _bent(matrix, x, u) * jnp.stack([1, 1 + 0.3 * jnp.sin(u[1])])


def _near_one(matrix, x, u):
    return 1 + 0.3 * jnp.tanh(matrix @ x)


def _chance(matrix, x, u):
    return 0.7 + 0.2 * jnp.tanh(matrix @ x)


# Signals.


def _step_cov(s):
    return s.states @ (STEP * s.density) @ s.states.T


def _diffusion(s):
    return s.states @ s.density / np.sqrt(s.time_unit)


def linear_steps(s):
    transition = np.eye(s.n) + STEP * s.drift
    return fx.Discrete(s.states @ transition @ inv(s.states), _step_cov(s))


def bent_steps(s):
    return fx.Discrete(converted(s, _stepped, STEP * s.drift, s.states), _step_cov(s))


def ticking(s):
    """It moves twice for each row."""
    transition = converted(s, _stepped, STEP / 2 * s.drift, s.states)
    return fx.Discrete(transition, _step_cov(s) / 2, period=STEP / 2 * s.time_unit)


def reminded_steps(s):
    return fx.Discrete(converted(s, _reminded, STEP * s.drift, s.states), _step_cov(s))


def linear_flow(s):
    return fx.SDE(s.states @ s.drift @ inv(s.states) / s.time_unit, _diffusion(s))


def bent_flow(s, function=_bent):
    return fx.SDE(converted(s, function, s.drift, s.states / s.time_unit), _diffusion(s))


def pushed_flow(s):
    return bent_flow(s, _pushed)


def _widths(s):
    """Of the process noise on each of the model's states, over one step."""
    return s.states @ np.sqrt(STEP * np.diag(s.density))


def kicked_steps(s):
    plain = linear_steps(s)
    noise = fx.noise.Mixture([0.8, 0.2], np.outer(_widths(s) + 1e-30, [0.3, 2]))
    return fx.Discrete(plain.transition, plain.cov, noise=noise)


def wild_steps(s):
    plain = linear_steps(s)
    noise = fx.noise.StudentT(2.0, 0.02 * _widths(s) + 1e-30)
    return fx.Discrete(plain.transition, plain.cov, noise=noise)


def jumping_flow(s):
    plain = linear_flow(s)
    jumps = fx.Jumps(0.6 / s.time_unit, fx.noise.Normal(2 * _widths(s)))
    return fx.SDE(plain.drift, plain.diffusion, jumps=jumps)


def switching_flow(s):
    """The modes differ in the first state alone, so that the last can be a stranger."""
    calm = linear_flow(s)
    stirred = s.states @ np.diag([2, *np.ones(s.n - 1)]) @ inv(s.states) @ _diffusion(s)
    rates = np.array([[0, 0.5], [1.0, 0]]) / s.time_unit
    return fx.Switching([calm, fx.SDE(calm.drift, stirred)], rates=rates)


class Shaken(fx.AbstractSignal):
    """A user's own signal, which shows a filter nothing but its draws."""

    transition: jax.Array
    root: jax.Array

    def sample(self, t, x, u, dt, key):
        return self.transition @ x + self.root @ jax.random.laplace(key, x.shape, x.dtype)


def shaken_steps(s):
    root = s.states @ s.density * np.sqrt(STEP / 2)
    return Shaken(linear_steps(s).transition, jax.device_put(root))


def _in_order(s, first, last):
    return fx.Signals(last, first) if s.states_reversed else fx.Signals(first, last)


def joined_flows(s):
    """A nonlinear signal, beside a part whose step is exact."""
    own = bent_flow(s.but(n=1, coupling=1, unrest=1))
    bias = fx.parts.GaussMarkov("last", 0.7 * s.unrest, 1.25 * s.time_unit)
    return _in_order(s, fx.SDE(own.drift, own.diffusion, names="first"), bias)


def joined_series(s):
    first = fx.parts.ARMA([0.85], [], 0.45 * s.state_unit, name="first")
    return _in_order(s, first, fx.parts.ARMA([0.8], [], 0.5 * s.unrest, name="last"))


# Sensors.


def _matrix(s):
    return s.readings @ s.sight @ inv(s.states)


def correlated(s):
    cov = np.outer(s.widths, s.widths) * (0.3 + 0.7 * np.eye(s.m))
    return fx.Sampled(_matrix(s), fx.noise.Normal(cov=cov))


def plain(s, **options):
    return fx.Sampled(_matrix(s), fx.noise.Normal(s.widths), **options)


def bent(s, function=_bent):
    reads = converted(s, function, s.sight, s.readings)
    return fx.Sampled(reads, fx.noise.Normal(s.widths))


def aimed(s):
    return bent(s, _aimed)


def _increments(s, reads):
    return fx.Continuous(reads, fx.noise.Normal(s.widths / np.sqrt(s.time_unit)))


def linear_increments(s):
    return _increments(s, _matrix(s) / s.time_unit)


def bent_increments(s):
    return _increments(s, converted(s, _bent, s.sight, s.readings / s.time_unit))


def partly_exact(s):
    widths = s.readings @ [0, 0.9 * s.noise]
    return fx.Sampled(_matrix(s), fx.noise.Normal(widths))


def heavy_tailed(s):
    return fx.Sampled(_matrix(s), fx.noise.StudentT(5.0, s.widths))


def cauchy(s):
    return fx.Sampled(_matrix(s), fx.noise.Cauchy(s.widths))


def state_noise(s):
    return plain(s, scale=converted(s, _near_one, s.sight, np.sign(s.readings)))


def missing(s):
    return plain(s, detection=converted(s, _chance, s.sight, np.sign(s.readings)))


def cluttered(s):
    corner = s.readings @ [8.0, 9.0]
    return fx.Cluttered(plain(s, detection=0.9), 0.3, (-corner, corner), slots=6)


class Logistic(fx.AbstractSensor):
    """A user's own sensor, which shows a filter nothing but its density."""

    matrix: jax.Array
    widths: jax.Array

    def log_prob(self, t, x, u, y):
        z = (y - self.matrix @ x) / self.widths
        return -z - 2 * jax.nn.softplus(-z) - jnp.log(self.widths)

    def sample(self, t, x, u, key):
        draws = jax.random.logistic(key, self.widths.shape, x.dtype)
        return self.matrix @ x + self.widths * draws


def logistic(s):
    return Logistic(jax.device_put(_matrix(s)), jax.device_put(0.6 * s.widths))


def _side_by_side(s, *builders):
    """One sensor for each reading, from the number of its column."""
    order = [1, 0] if s.readings_reversed else [0, 1]
    return fx.Sensors(**{"ab"[i]: builders[i](at) for at, i in enumerate(order)})


def _by_name(s, at):
    natural = s.but(states_reversed=False)
    noise = fx.noise.Normal(s.widths[at])
    return fx.Sampled(_matrix(natural)[at], noise, reads=["first", "last"])


def several_plain(s):
    return _side_by_side(s, *[lambda at: _by_name(s, at)] * 2)


def several_bent(s):
    def one(at):
        reads = converted(s, _bent, s.sight, s.readings[[at]])
        return fx.Sampled(reads, fx.noise.Normal(s.widths[at]))

    return _side_by_side(s, one, one)


def several_kinds(s):
    def own(at):
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[[at]]), logistic(s))

    return _side_by_side(s, own, lambda at: _by_name(s, at))


# Priors, with the space that they lie in.


def gaussian(s):
    mean = s.states @ np.array([0.3, -0.2, 0.1])[: s.n]
    return {"prior": fx.Gaussian(mean, s.states @ s.prior_cov @ s.states.T)}


def boxed(s):
    return {"prior": fx.Uniform(-s.states @ [1.0, 1.5], s.states @ [1.6, 1.1])}


def two_parts(s):
    means = np.array([[1.0, -0.2], [-0.4, -0.2]]) @ s.states.T
    cov = s.states @ s.prior_cov @ s.states.T
    return {"prior": fx.GaussianMixture([0.4, 0.6], means, np.stack([cov, cov]))}


def diffuse(s):
    variances = np.array([np.inf, 0.6])[:: -1 if s.states_reversed else 1]
    return {"prior": fx.Gaussian(s.states @ [0.3, -0.2], variances)}


# What else a model may have, beside a Gaussian prior.


def sharing_noise(s):
    natural = s.noise * np.array([[0.12, 0.05], [0, 0]])
    return gaussian(s) | {"cross_cov": s.states @ natural @ s.readings.T}


class Latest(eqx.Module):
    """Of the first natural reading, the last that was seen."""

    weights: jax.Array

    def __call__(self, t, p, y):
        is_gap = jnp.any(jnp.isnan(y) & (self.weights != 0))
        return jnp.where(is_gap, p, jnp.tanh(self.weights @ jnp.nan_to_num(y)))


def remembering(s):
    return gaussian(s) | {
        "past": fx.Past(Latest(jax.device_put(inv(s.readings)[0])), 0.0)
    }


# A rotation beside a plain number, and a heading beside one. Neither has units.

ROTATION = fx.spaces.Rotation()


def _spun(numbers, x, u):
    turn = 0.1 * jnp.stack([1 + numbers[0, 1] * x[4], -2, 3])
    return jnp.append(ROTATION.plus(x[:4], turn), x[4] + numbers[1, 1] * x[4])


def _seen_turned(numbers, x, u):
    axis = ROTATION.rotate(x[:4], jnp.array([1, 0, 0], x.dtype))
    return 3 * axis[1:] + numbers[:, 1] * x[4]


def _unconverted(function, numbers, outward):
    return Converted(function, *map(jax.device_put, (numbers, np.eye(5), outward)))


def spinning(s):
    transition = _unconverted(_spun, STEP * s.drift, np.eye(5))
    return fx.Discrete(transition, [1e-3] * 3 + [STEP * s.density[1, 1]])


def direction(s):
    reads = _unconverted(_seen_turned, s.sight, s.readings)
    return fx.Sampled(reads, fx.noise.Normal(s.widths))


def attitude(s):
    space = fx.spaces.Product(ROTATION, fx.spaces.Euclidean(1))
    return {
        "prior": fx.Gaussian([1.0, 0, 0, 0, -0.2], [0.01] * 3 + [0.6]),
        "space": space,
    }


@dataclasses.dataclass(frozen=True)
class Kind:
    signal: Callable
    sensor: Callable
    features: set[Feature]
    prior: Callable = gaussian
    setting: Setting = Setting()
    takes_inputs: bool = False
    # Whether the filters that keep a Gaussian are right for it, or only nearly so.
    is_linear_gaussian: bool = False
    has_choices: bool = False  # Whether a step draws a mode, a jump or a mixture's part.

    def model(self, setting):
        return fx.Model(self.signal(setting), self.sensor(setting), **self.prior(setting))

    def times(self, rows):
        """In natural units. Where the model allows it, the steps are uneven."""
        ts = STEP * np.arange(rows)
        return ts if Feature.DISCRETE in self.features else ts + 0.06 * np.sin(9 * ts)

    def inputs(self, rows):
        if self.takes_inputs:
            return np.cos(np.outer(np.arange(rows), [0.7, 1.9]))


F = Feature
FLOW = {F.VECTOR, F.SAMPLED}
STEPS = {*FLOW, F.DISCRETE}
KINDS = {
    "linear": Kind(
        linear_steps, correlated, {*STEPS, F.CORRELATED}, is_linear_gaussian=True
    ),
    "linear increments": Kind(
        linear_flow, linear_increments, {F.VECTOR}, is_linear_gaussian=True
    ),
    "scalar": Kind(bent_flow, bent_increments, {F.NONLINEAR}, setting=Setting(n=1, m=1)),
    "increments": Kind(bent_flow, bent_increments, {F.VECTOR, F.NONLINEAR}),
    "inputs": Kind(pushed_flow, aimed, {*FLOW, F.NONLINEAR}, takes_inputs=True),
    "three states": Kind(
        bent_steps, bent, {*STEPS, F.NONLINEAR, F.MANY_STATES}, setting=Setting(n=3)
    ),
    "rotation": Kind(
        spinning, direction, {*STEPS, F.NONLINEAR, F.MANY_STATES, F.CURVED}, attitude
    ),
    "period": Kind(ticking, plain, {*STEPS, F.NONLINEAR}),
    "diffuse": Kind(linear_steps, plain, {*STEPS, F.DIFFUSE}, diffuse),
    "exact": Kind(linear_steps, partly_exact, {*STEPS, F.EXACT}, is_linear_gaussian=True),
    "heavy tails": Kind(linear_flow, heavy_tailed, FLOW),
    "Cauchy": Kind(linear_steps, cauchy, {*STEPS, F.INFINITE_VARIANCE}),
    "state noise": Kind(linear_steps, state_noise, {*STEPS, F.STATE_NOISE}),
    "misses": Kind(linear_steps, missing, STEPS),
    "clutter": Kind(linear_steps, cluttered, {*STEPS, F.CLUTTER}),
    "kicks": Kind(kicked_steps, plain, {*STEPS, F.JUMPS}, has_choices=True),
    "wild kicks": Kind(wild_steps, plain, {*STEPS, F.JUMPS, F.WILD_STEPS}),
    "jumps": Kind(jumping_flow, plain, {*FLOW, F.JUMPS}, has_choices=True),
    "modes": Kind(switching_flow, plain, {*FLOW, F.MODES}, has_choices=True),
    "own signal": Kind(shaken_steps, plain, {*STEPS, F.OWN_SIGNAL}),
    "box": Kind(linear_steps, plain, {*STEPS, F.OTHER_PRIOR}, boxed),
    "two parts": Kind(linear_steps, plain, {*STEPS, F.OTHER_PRIOR}, two_parts),
    "parts": Kind(joined_series, several_plain, STEPS, is_linear_gaussian=True),
    "side by side": Kind(joined_flows, several_bent, {*FLOW, F.NONLINEAR}),
    "mixed sensors": Kind(joined_series, several_kinds, {*STEPS, F.LIKELIHOOD}),
    "shared noise": Kind(linear_steps, plain, {*STEPS, F.HISTORY}, sharing_noise),
    "past": Kind(reminded_steps, plain, {*STEPS, F.NONLINEAR, F.HISTORY}, remembering),
    "own sensor": Kind(linear_steps, logistic, {*STEPS, F.LIKELIHOOD}),
}

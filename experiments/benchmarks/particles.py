"""Bootstrap particle filters, with systematic resampling below half the sample size.

In `marginalised` the answer is the mean-square error, so the two are timed at equal error.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload

import filtrax as fx

KEY = jax.random.key(0)


def _data(name, paths):
    problem = fx.problems.get(name)
    return (
        problem.model,
        problem.ts,
        fx.simulate(problem.model, problem.ts, key=KEY, paths=paths).ys,
    )


def _filtrax(name, paths, particles, wrap=lambda f: f):
    model, ts, ys = _data(name, paths)
    filter = fx.Particle(model, particles)
    return partial(
        wrap(lambda ys: (jnp.median(fx.run(filter, ts, ys, key=KEY).log_likelihood),)), ys
    )


def _cuthbert(name, paths, particles, block):
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    model, ts, ys = _data(name, paths)
    n = model.size
    prior = model.prior
    roots = [
        np.linalg.cholesky(x if x.ndim else x * np.eye(n))
        for x in (prior.cov, model.signal.cov)
    ]

    def move(key, x, row):
        moved = model.signal.transition(row[0] - 1, x, None) + roots[
            1
        ] @ jax.random.normal(key, (n,))
        return jnp.where(
            row[0] == 0, x, moved
        )  # Its prior stands before the first reading.

    filter = particle_filter.build_filter(
        lambda key: prior.mean + roots[0] @ jax.random.normal(key, (n,)),
        move,
        lambda _, x, row: jnp.sum(model.sensor.log_prob(row[0], x, None, row[1])),
        particles,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def one(both):
        first, rest = jax.random.split(both[1])
        out = cuthbert.filter(
            filter, (jnp.asarray(ts), both[0]), filter.init_prepare(key=first), key=rest
        )
        means = jnp.einsum("tp,tpn->tn", jax.nn.softmax(out.log_weights), out.particles)
        return out.log_normalizing_constant[-1], means

    @jax.jit
    def call(ys, keys):
        likelihoods, means = jax.lax.map(one, (ys, keys), batch_size=block)
        return jnp.median(likelihoods), means

    return partial(call, ys, jax.random.split(KEY, paths))


def _manoeuvres(paths):
    problem = fx.problems.get("manoeuvring-target")
    drawn = fx.simulate(problem.model, problem.ts, key=KEY, paths=paths)

    def error(means):
        return (jnp.mean((means[..., :4] - drawn.xs) ** 2 @ problem.weights),)

    return problem, drawn.ys, error


def _marginalised(paths, particles):
    problem, ys, error = _manoeuvres(paths)
    filter = fx.RaoBlackwellised(problem.model, particles)
    error = jax.jit(error)
    return lambda: error(fx.run(filter, problem.ts, ys, key=KEY).mean)


def _cuthbert_on_modes(paths, particles, block):
    """The mode is a fifth state."""
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic
    from scipy.linalg import expm

    problem, ys, error = _manoeuvres(paths)
    model = problem.model
    rates = np.asarray(model.signal.rates)
    edges = jnp.cumsum(expm(rates - np.diag(rates.sum(axis=1))), axis=1)[:, :-1]
    transitions = []
    roots = []
    for mode in model.signal.signals:  # Van Loan's exact step, over one second.
        a = np.asarray(mode.drift)
        block_exp = expm(np.block([[-a, np.diag(mode.diffusion) ** 2], [0 * a, a.T]]))
        transitions.append(block_exp[4:, 4:].T)
        roots.append(np.linalg.cholesky(transitions[-1] @ block_exp[:4, 4:]))
    transitions = jnp.array(transitions)
    roots = jnp.array(roots)

    def start(key):
        draw = jnp.sqrt(model.prior.variances) * jax.random.normal(key, (4,))
        return jnp.append(model.prior.mean + draw, 0)

    def move(key, x, row):
        for_mode, for_noise = jax.random.split(key)
        mode = jnp.sum(jax.random.uniform(for_mode) > edges[x[4].astype(int)])
        moved = transitions[mode] @ x[:4] + roots[mode] @ jax.random.normal(
            for_noise, (4,)
        )
        return jnp.where(row[0] == 0, x, jnp.append(moved, mode))

    filter = particle_filter.build_filter(
        start,
        move,
        lambda _, x, row: jnp.sum(model.sensor.log_prob(row[0], x[:4], None, row[1])),
        particles,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def one(both):
        first, rest = jax.random.split(both[1])
        rows = (jnp.asarray(problem.ts), both[0])
        out = cuthbert.filter(filter, rows, filter.init_prepare(key=first), key=rest)
        return jnp.einsum("tp,tpn->tn", jax.nn.softmax(out.log_weights), out.particles)[
            1:
        ]

    call = jax.jit(lambda *both: error(jax.lax.map(one, both, batch_size=block)))
    return partial(call, ys, jax.random.split(KEY, paths))


def _at_equal_error(paths, ours, theirs):
    contenders = {
        "filtrax": partial(_marginalised, paths, ours),
        "cuthbert/vmap": partial(_cuthbert_on_modes, paths, theirs, paths),
        "cuthbert/loop": partial(_cuthbert_on_modes, paths, theirs, None),
    }
    return Workload(True, paths * 40, 0.03, contenders)


def _workload(problem, rows, paths, particles):
    case = (problem, paths, particles)
    contenders = {
        "filtrax": partial(_filtrax, *case),
        "filtrax under jit": partial(_filtrax, *case, jax.jit),
        "cuthbert/vmap": partial(_cuthbert, *case, paths),
        "cuthbert/loop": partial(_cuthbert, *case, None),
    }
    return Workload(
        True, paths * particles * rows, 0.02 if problem == "growth" else 0.2, contenders
    )


WORKLOADS = {
    "particle": _workload("growth", 50, 32, 2000),
    "long-particle": _workload("growth", 50, 1, 50_000),
    "particle-5": _workload("coordinated-turn", 60, 32, 2000),
    "marginalised": _at_equal_error(64, 50, 4000),
}

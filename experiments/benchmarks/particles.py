"""Bootstrap particle filters, with systematic resampling below half the sample size."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload

import filtrax as fx

KEY, PARTICLES, PATHS = jax.random.key(0), 2000, 32


def _data(name):
    problem = fx.problems.get(name)
    return (
        problem.model,
        problem.ts,
        fx.simulate(problem.model, problem.ts, key=KEY, paths=PATHS).ys,
    )


def _filtrax(name):
    model, ts, ys = _data(name)
    filter = fx.Particle(model, PARTICLES)
    return lambda: (jnp.median(fx.run(filter, ts, ys, key=KEY).log_likelihood),)


def _cuthbert(name, block):
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    model, ts, ys = _data(name)
    n, prior = model.size, model.prior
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
        PARTICLES,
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

    return partial(call, ys, jax.random.split(KEY, PATHS))


WORKLOADS = {
    f"particle-{name}": Workload(
        True,
        PARTICLES * PATHS * rows,
        0.02,
        {
            "filtrax": partial(_filtrax, name),
            "cuthbert/vmap": partial(_cuthbert, name, PATHS),
            "cuthbert/loop": partial(_cuthbert, name, None),
        },
    )
    for name, rows in (("growth", 50), ("coordinated-turn", 60))
}

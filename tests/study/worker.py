"""Print a study, a gradient and a tuned gain. Arguments: devices [port rank]."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address
    )

import filtrax as fx  # noqa: E402

sensor = fx.Continuous(1.0, fx.noise.Normal(0.5))
model = fx.Model(fx.SDE(-1.0, 1.0), sensor, fx.Gaussian(0.0, 0.5))
ts, key = np.linspace(0, 2, 41), jax.random.key(0)


def score(gain):
    filters = {"f": fx.GainFilter(model, gain)}
    return fx.monte_carlo(model, filters, ts, paths=1001, key=key, per_path=True)["f"]


start = fx.GainFilter(model, 0.3)
tuned = fx.tune(start, model, ts, where=lambda f: f.gain, key=key, steps=10, paths=101)
ys = np.random.default_rng(0).normal(size=(6, len(ts), 1))


def likelihood(decay, ys):
    own = fx.Model(fx.SDE(decay, 1.0), sensor, model.prior)
    return fx.log_likelihood(fx.Kalman(own), ts, ys)


shared_out = jax.shard_map(
    lambda decay, ys: jax.lax.psum(likelihood(decay, ys), "i"),
    mesh=jax.sharding.Mesh(np.array(jax.local_devices()), ("i",)),
    in_specs=(jax.P(), jax.P("i")),
    out_specs=jax.P(),
)
slope = jax.jit(jax.grad(shared_out))
numbers = [
    slope(-1.0, ys),
    slope(-1.0, np.where(ys == ys.max(), np.inf, ys)),  # One device fails.
    score(0.5).mean_mse,
    score(0.5).mean_stderr,
    *score(0.5).path_mse[::250],
    jax.jit(jax.grad(lambda gain: score(gain).path_mse[900]))(0.5),
    jax.jit(jax.grad(lambda gain: score(gain).mean_mse))(0.5),
    tuned.filter.gain,
    tuned.after,
]
print(json.dumps([jax.device_count(), *map(float, numbers)]))

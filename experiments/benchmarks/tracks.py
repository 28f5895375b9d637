"""Workloads for `run`, in float64. Every side returns means, covariances and likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from contest import Workload

import filtrax as fx

DT = 0.1
Q = np.array([1e-4, 1e-4, 1e-2, 1e-2])
R = np.array([0.1, 1e-3])
START = np.array([100.0, 20.0, 1.0, 2.0])


def velocity(x):
    """A target that turns and meets drag."""
    drag = 0.01 * jnp.sqrt(1 + x[2] ** 2 + x[3] ** 2)
    return jnp.stack([x[2], x[3], -drag * x[2] - 0.1 * x[3], 0.1 * x[2] - drag * x[3]])


def radar(x):
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def lorenz_96(x):
    return x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)


def strapdown(x):
    """Position, velocity, Euler angles and both biases, in a steady turn."""
    velocity = x[3:6]
    (roll, pitch, yaw) = x[6:9]
    force = jnp.array([0, 1, 9.81]) - x[9:12]
    (p, q, r) = jnp.array([0, 0, 0.1]) - x[12:]
    for angle, i, j in ((roll, 1, 2), (pitch, 2, 0), (yaw, 0, 1)):
        a = force[i]
        b = force[j]
        cos = jnp.cos(angle)
        sin = jnp.sin(angle)
        force = force.at[i].set(cos * a - sin * b).at[j].set(sin * a + cos * b)
    turn = q * jnp.sin(roll) + r * jnp.cos(roll)
    angles = [
        p + turn * jnp.tan(pitch),
        q * jnp.cos(roll) - r * jnp.sin(roll),
        turn / jnp.cos(pitch),
    ]
    rates = [velocity, force - jnp.array([0, 0, 9.81]), jnp.stack(angles), -0.01 * x[9:]]
    return x + DT / 10 * jnp.concatenate(rates)


def _system(kind):
    """(f, Q, h, R, the prior's mean)."""
    if kind == "radar":
        return lambda x: x + DT * velocity(x), Q, radar, R, START
    if kind == "linear":
        return np.eye(4) + DT * np.eye(4, k=2), Q, np.eye(2, 4), R, START
    if kind == "inertial":
        q = np.repeat([1e-6, 1e-4, 1e-6, 1e-6, 1e-6], 3)
        return strapdown, q, lambda x: x[:3], np.ones(3), np.zeros(15)
    n = kind
    return lorenz_96, np.full(n, 0.01), lambda x: x[::2], np.ones(n // 2), np.ones(n)


def _spread(kind):
    return 1e-2 if kind == "inertial" else 1.0


def model_of(kind):
    f, q, h, r, mean = _system(kind)
    f, h = (g if not callable(g) else lambda t, x, u, g=g: g(x) for g in (f, h))
    sensor = fx.Sampled(h, fx.noise.Normal(cov=r))
    return fx.Model(fx.Discrete(f, q), sensor, fx.Gaussian(mean, _spread(kind)))


def _data(model, paths, steps):
    ts = DT * np.arange(steps)
    return ts, fx.simulate(model, ts, key=jax.random.key(0), paths=paths).ys


def _over(one, ys, block):
    """A peer's filter on a batch: one vmap, or vmaps over blocks that fit the cache."""
    if ys.ndim == 2:
        return partial(jax.jit(one), ys)
    whole = (
        jax.vmap(one) if block is None else partial(jax.lax.map, one, batch_size=block)
    )
    return partial(jax.jit(whole), ys)


def _filtrax(model, size, filter, wrap=lambda f: f, kept=3):
    ts, ys = _data(model, *size)
    filter = filter(model)

    def run(ys):
        estimate = fx.run(filter, ts, ys)
        return (estimate.mean, estimate.cov, estimate.log_likelihood)[:kept]

    return partial(wrap(run), ys)


def _dynamax(kind, size, method, block, kept=3):
    from dynamax import linear_gaussian_ssm as linear
    from dynamax import nonlinear_gaussian_ssm as nonlinear

    f, q, h, r, mean = _system(kind)
    parts = (
        jnp.asarray(mean),
        _spread(kind) * jnp.eye(len(mean)),
        f,
        jnp.diag(q),
        h,
        jnp.diag(r),
    )
    params = nonlinear.ParamsNLGSSM(*parts)
    fields = ["filtered_means", "filtered_covariances"]

    def one(ys):
        if method == "extended":
            out = nonlinear.extended_kalman_filter(params, ys, output_fields=fields)
        elif method == "unscented":
            rule = nonlinear.UKFHyperParams(alpha=1.0, beta=0.0, kappa=1.0)
            out = nonlinear.unscented_kalman_filter(
                params, ys, rule, output_fields=fields
            )
        else:
            matrices = map(jnp.asarray, parts)
            out = linear.lgssm_filter(linear.inference.make_lgssm_params(*matrices), ys)
        return (out.filtered_means, out.filtered_covariances, out.marginal_loglik)[:kept]

    return _over(one, _data(model_of(kind), *size)[1], block)


def _cuthbert(size, block):
    import cuthbert
    from cuthbert.gaussian import moments

    f, q, h, r, mean = _system("radar")
    root_q = jnp.diag(jnp.sqrt(q))
    root_r = jnp.diag(jnp.sqrt(r))

    def dynamics(state, row):
        first = row[1]  # cuthbert's prior stands one step before the first reading.
        return lambda x: (jnp.where(first, x, f(x)), root_q * ~first), state.mean

    def observation(state, row):
        return lambda x: (h(x), root_r), state.mean, row[0]

    filter = moments.build_filter(jnp.asarray(mean), jnp.eye(4), dynamics, observation)

    def one(ys):
        out = cuthbert.filter(
            filter, (ys, jnp.arange(len(ys)) == 0), filter.init_prepare()
        )
        return out.mean[1:], out.chol_cov[1:], out.log_normalizing_constant[-1]

    return _over(one, _data(model_of("radar"), *size)[1], block)


def _filterpy(size):
    from filterpy.kalman import KalmanFilter

    f, q, h, r, mean = _system("linear")
    ys = np.asarray(_data(model_of("linear"), *size)[1])

    def call():
        filter = KalmanFilter(4, 2)
        filter.x = mean.copy()
        filter.F = f
        filter.H = h
        filter.Q = np.diag(q)
        filter.R = np.diag(r)
        return filter.batch_filter(ys, update_first=True)[:2]

    return call


def _flowing(**options):
    signal = fx.SDE(lambda t, x, u: velocity(x), np.sqrt(Q / DT), **options)
    return fx.Model(signal, model_of("radar").sensor, model_of("radar").prior)


def _flowing_filtrax(size, wrap=lambda f: f, **options):
    return _filtrax(
        _flowing(), size, lambda _: fx.ExtendedKalman(_flowing(**options)), wrap
    )


def _cd_dynamax(size, solver, block):
    import cd_dynamax
    import diffrax
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import (
        cdnlgssm_utils as parts,
    )
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import inference_ekf

    class Function:
        def __init__(self, of_state):
            self.f = lambda x=None, u=None, t=None: of_state(x)

    def constant(value):
        return Function(lambda _: jnp.asarray(value))

    params = parts.ParamsCDNLGSSM(
        parts.ParamsLGSSMInitial(constant(START), constant(np.eye(4))),
        parts.ParamsCDNLGSSMDynamics(
            Function(velocity), constant(np.eye(4)), constant(np.diag(Q / DT)), 1.0
        ),
        parts.ParamsCDNLGSSMEmissions(Function(radar), constant(np.diag(R))),
    )
    # One step per gap is the least work that meets the tolerance.
    settings = {
        "solver": getattr(diffrax, solver)(),
        "dt0": DT * (1 + 1e-9),
        "max_steps": 2,
    }
    options = cd_dynamax.EKFHyperParams(diffeqsolve_settings=settings)
    ts, ys = _data(_flowing(), *size)
    fields = ["filtered_means", "filtered_covariances"]

    def one(ys):
        out = inference_ekf.extended_kalman_filter(
            params,
            ys,
            jnp.asarray(ts)[:, None],
            options,
            output_fields=fields,
            warn=False,
        )
        return out.filtered_means, out.filtered_covariances, out.marginal_loglik

    return _over(one, ys, block)


def _forms(name, build, block=128):
    return {f"{name}/vmap": partial(build, None), f"{name}/blocks": partial(build, block)}


def _workload(kind, size, filter, method, block=128, **others):
    def ours(wrap=lambda f: f):
        return _filtrax(model_of(kind), size, filter, wrap)

    dynamax = partial(_dynamax, kind, size, method)
    contenders = {"filtrax": ours, "filtrax under jit": partial(ours, jax.jit)}
    if size[0] is None:
        contenders["dynamax"] = partial(dynamax, None)
    else:
        contenders |= _forms("dynamax", dynamax, block)
    return Workload(True, (size[0] or 1) * size[1], 1e-5, contenders | others)


def _means_only(kind, filter, method):
    """Under `jit`, each side drops what is not asked for."""

    def ours():  # The model is built late, when float64 has been switched on.
        return _filtrax(model_of(kind), BATCH, filter, jax.jit, 1)

    dynamax = partial(_dynamax, kind, BATCH, method, kept=1)
    return Workload(
        True,
        BATCH[0] * BATCH[1],
        1e-5,
        {"filtrax under jit": ours, **_forms("dynamax", dynamax)},
    )


BATCH = (2048, 200)
SOME = (512, 200)
WORKLOADS = {
    "ekf": _workload(
        "radar",
        BATCH,
        fx.ExtendedKalman,
        "extended",
        **_forms("cuthbert", partial(_cuthbert, BATCH)),
    ),
    "ukf": _workload("radar", BATCH, fx.UnscentedKalman, "unscented"),
    "kalman": _workload("linear", BATCH, fx.Kalman, "linear"),
    "ekf-means": _means_only("radar", fx.ExtendedKalman, "extended"),
    "kalman-means": _means_only("linear", fx.Kalman, "linear"),
    "long-ekf": _workload("radar", (None, 100_000), fx.ExtendedKalman, "extended"),
    "long-kalman": _workload(
        "linear",
        (None, 20_000),
        fx.Kalman,
        "linear",
        filterpy=partial(_filterpy, (None, 20_000)),
    ),
    "continuous-ekf": Workload(
        True,
        SOME[0] * SOME[1],
        1e-6,
        {
            "filtrax": partial(_flowing_filtrax, SOME, substeps=1),
            "filtrax under jit": partial(_flowing_filtrax, SOME, jax.jit, substeps=1),
            "filtrax, adaptive": partial(_flowing_filtrax, SOME),
            **_forms("cd-dynamax", partial(_cd_dynamax, SOME, "Bosh3")),
        },
    ),
    "inertial": _workload(
        "inertial", (128, 200), fx.ExtendedKalman, "extended", block=16
    ),
    "long-inertial": _workload("inertial", (None, 5000), fx.ExtendedKalman, "extended"),
    **{
        f"ekf-{n}": _workload(n, (paths, 100), fx.ExtendedKalman, "extended", block=block)
        for n, paths, block in ((8, 512, 64), (16, 128, 16), (32, 64, 8), (64, 32, 4))
    },
    **{
        f"long-ekf-{n}": _workload(n, (None, steps), fx.ExtendedKalman, "extended")
        for n, steps in ((8, 10_000), (16, 5000), (32, 2000), (64, 1000))
    },
}

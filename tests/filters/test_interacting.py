import numpy as np
import pytest
import scipy.special
import scipy.stats

import filtrax as fx
from tests.helpers import close
from tests.models import constant_velocity

MODELS = [constant_velocity(fx.noise.Normal(3.0), q) for q in (0.001, 10.0)]
SWITCH = np.array([[0.97, 0.03], [0.1, 0.9]])
BANK = fx.InteractingModels([fx.Kalman(model) for model in MODELS], SWITCH)
TS = np.arange(80.0)
TRUTH = np.cumsum(10 + np.cumsum(np.where((TS >= 30) & (TS < 36), 4.0, 0)))
YS = TRUTH + 3 * np.random.default_rng(0).normal(size=(200, 80))


def merged(weights, means, covs):
    mean = weights @ means
    return mean, np.einsum(
        "k,kij->ij", weights, covs + np.einsum("ki,kj->kij", means - mean, means - mean)
    )


def by_numpy(ys):
    f, weights = np.array([[1.0, 1], [0, 1]]), np.full(2, 0.5)
    means, covs = np.tile([0.0, 10], (2, 1)), np.tile(np.diag([100.0, 10]), (2, 1, 1))
    for k, y in enumerate(ys):
        if k:
            joint = weights[:, None] * SWITCH
            weights = joint.sum(0)
            mixed = [merged(column, means, covs) for column in (joint / weights).T]
            means = np.array([f @ m for m, _ in mixed])
            covs = np.array(
                [
                    f @ p @ f.T + model.signal.cov
                    for (_, p), model in zip(mixed, MODELS, strict=True)
                ]
            )
        s, miss = covs[:, 0, 0] + 9, y - means[:, 0]
        gains = covs[:, 0] / s[:, None]
        means, covs = (
            means + gains * miss[:, None],
            covs - gains[:, :, None] * covs[:, None, 0],
        )
        weights = weights * scipy.stats.norm.pdf(miss, 0, s**0.5)
        total, weights = weights.sum(), weights / weights.sum()
        yield *merged(weights, means, covs), weights, np.log(total)


def test_against_numpy():
    got = fx.run(BANK, TS, YS[0], extras=True)
    means, covs, weights, logs = map(np.array, zip(*by_numpy(YS[0]), strict=True))
    close(got.mean, means)
    close(got.cov, covs)
    close(got.extras["probabilities"], weights)
    close(got.log_likelihood, logs.sum())


@pytest.mark.slow
def test_it_beats_each_member_on_a_manoeuvre():
    def errors(filter):
        return np.mean(
            (fx.run(filter, TS, YS[..., None]).mean[..., 0] - TRUTH) ** 2, axis=1
        )

    for member in BANK.filters:
        gain = errors(member) - errors(BANK)
        assert gain.mean() > 5 * gain.std() / 200**0.5


def test_a_transposed_transition_is_refused():
    with pytest.raises(ValueError, match="transpose"):
        fx.InteractingModels(BANK.filters, SWITCH.T)


@pytest.mark.slow
def test_without_switching_the_smoother_mixes_its_members_exactly():
    filters = [fx.Kalman(constant_velocity(fx.noise.Normal(3.0), q)) for q in (0.5, 2.0)]
    ts = np.r_[TS[:20], TS[19:39]]  # Two rows share a time.
    each = [fx.smooth(filter, ts, YS[0, :40]) for filter in filters]
    weights = scipy.special.softmax([x.log_likelihood for x in each])
    got = fx.smooth(fx.InteractingModels(filters, np.eye(2)), ts, YS[0, :40])
    means = np.stack([x.mean for x in each], axis=1)
    covs = np.stack([x.cov for x in each], axis=1)
    expected = [merged(weights, *row) for row in zip(means, covs, strict=True)]
    close(got.mean, [mean for mean, _ in expected])
    close(got.cov, [cov for _, cov in expected])


def switching_paths(paths):
    """Drawn from the very world that BANK assumes."""
    rng = np.random.default_rng(1)
    roots = np.stack([np.linalg.cholesky(model.signal.cov) for model in MODELS])
    modes = rng.integers(2, size=paths)
    xs = [[0, 10] + rng.normal(size=(paths, 2)) * np.sqrt([100, 10])]
    for _ in TS[1:]:
        modes = (rng.random(paths) < SWITCH[modes, 1]).astype(int)
        noise = np.einsum("pij,pj->pi", roots[modes], rng.normal(size=(paths, 2)))
        xs.append(xs[-1] @ np.array([[1, 0], [1, 1]]) + noise)
    xs = np.stack(xs, axis=1)
    return xs, xs[..., :1] + 3 * rng.normal(size=(paths, len(TS), 1))


@pytest.mark.slow
def test_the_nis_is_honest_and_smoothing_beats_the_best_single_model():
    xs, ys = switching_paths(400)
    smoothed = fx.smooth(BANK, TS, ys)
    nis = np.mean(smoothed.nis, axis=1)
    assert abs(nis.mean() - 1) < 4 * nis.std() / 20
    # The best linear smoother is that of the mean process noise.
    single = fx.Kalman(constant_velocity(fx.noise.Normal(3.0), 10 * 0.03 / 0.13))
    errors = [
        np.mean((x.mean - xs)[..., 0] ** 2, axis=1)
        for x in (smoothed, fx.smooth(single, TS, ys))
    ]
    gain = errors[1] - errors[0]
    assert gain.mean() > 5 * gain.std() / 20
    assert np.mean(smoothed.cov[..., 0, 0]) == pytest.approx(errors[0].mean(), rel=0.25)


@pytest.mark.slow
def test_an_iterated_filter_joins_a_bank():
    members = [fx.IteratedKalman(MODELS[0], 1, 3), BANK.filters[1]]
    got = fx.run(fx.InteractingModels(members, SWITCH), TS, YS[0])
    means, covs, _, logs = map(np.array, zip(*by_numpy(YS[0]), strict=True))
    close(got.mean, means)
    close(got.cov, covs)
    close(got.log_likelihood, logs.sum())


def test_a_live_bank_asks_for_the_period_of_a_steady_member():
    bank = fx.InteractingModels([fx.Kalman(MODELS[1], steady=True)] * 2, SWITCH)
    with pytest.raises(ValueError, match="period="):
        fx.Stepper(bank)

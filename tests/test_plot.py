"""Plots draw what they say, whatever the states are called."""

import io

import numpy as np
import pandas
import pytest
from matplotlib import pyplot

import filtrax as fx
from tests.helpers import KEY, close, oscillator
from tests.models import spinning

NAMES = ["<b>$x_{$ */", "nis"]
PLAIN = oscillator(fx.Sampled)
MODEL = fx.Model(PLAIN.signal, PLAIN.sensor, PLAIN.prior, names=NAMES)
DATES = pandas.date_range("2026-01-01", periods=30, freq="s", tz="Asia/Tokyo")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run():
    truth = fx.simulate(MODEL, DATES, key=KEY)
    return fx.run(fx.Kalman(MODEL), DATES, truth.ys.at[5:9, 0].set(np.nan)), truth


def test_the_plots_draw_what_they_say(run):
    estimate, truth = run
    states, errors = (
        fx.plot.states(estimate, truth=truth),
        fx.plot.errors(estimate, truth.xs),
    )
    residuals, track = fx.plot.residuals(estimate), fx.plot.track(estimate, truth=truth)
    close(states[1].lines[1].get_ydata(), estimate.mean[:, 1])
    close(errors[0].lines[0].get_ydata(), (truth.xs - estimate.mean)[:, 0])
    assert len(residuals[0].lines[0].get_ydata()) == 26
    alone = np.sign(estimate.innovation[5:9, 1]) * np.sqrt(estimate.nis[5:9])
    close(residuals[1].lines[0].get_ydata()[5:9], alone)
    last = track.patches[-1]
    # A 95% ellipse has the area π χ²(0.95) sqrt(det P).
    close(
        last.width * last.height / 4,
        5.9915 * np.linalg.det(estimate.cov[-1]) ** 0.5,
        1e-3,
    )
    for ax in (states[0], errors[0], residuals[0], track):
        ax.figure.savefig(io.BytesIO())


@pytest.mark.slow
def test_a_rotation_is_drawn_whichever_sign_its_truth_has():
    model, ts = spinning(), np.arange(20.0)
    truth = fx.simulate(model, ts, key=KEY)
    estimate = fx.run(fx.ExtendedKalman(model), ts, truth.ys)
    errors, states = (
        fx.plot.errors(estimate, -truth.xs),
        fx.plot.states(estimate, -truth.xs),
    )
    assert len(errors) == 3 and np.abs(errors[2].lines[0].get_ydata()).max() < 0.4
    close(states[0].lines[0].get_ydata(), estimate.mean[:, 0], 0.2)


def test_a_study_shows_its_tails_and_becomes_a_frame():
    study = fx.monte_carlo(
        MODEL, fx.Kalman(MODEL), DATES, paths=200, key=KEY, per_path=True
    )
    errors = np.asarray(study["Kalman"].path_mse)
    x, share = fx.plot.tails(study).lines[0].get_data()
    close(share, [np.mean(errors >= level) for level in x])
    close(study.to_dataframe().loc["Kalman", "median"], np.median(errors), 0.02)
    close(study.to_dataframe(over_time=True)["Kalman", "nis"], study["Kalman"].mse[:, 1])

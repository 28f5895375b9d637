import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import filtrax as fx
from filtrax._study.grid import points_of
from tests.helpers import KEY, close
from tests.models import walk


def white(noise, rows=5):
    """Kalman's error is r / (1 + r), and the raw reading's is r: an excess of r."""
    model = walk(fx.noise.Normal(noise), decay=0.0, cov=1.0)
    filters = {"Kalman": fx.Kalman(model), "raw_100%": fx.GainFilter(model, 1.0)}
    return model, filters, np.arange(float(rows))


def swept(build, settings, **options):
    options = {"paths": 2000, "key": KEY, "reference": "Kalman"} | options
    return fx.sweep(build, settings, **options)


def test_the_table_and_the_figure_hold_the_exact_excess(tmp_path):
    found = swept(white, {"noise": np.array([0.5, 1, 2]), "rows": [5, 9]})
    fx.save(tmp_path / "sweep.npz", found)
    frame = fx.load(tmp_path / "sweep.npz").to_dataframe()
    assert frame.equals(found.to_dataframe()) and len(frame) == 12
    raw = frame[frame["filter"] == "raw_100%"]
    assert (abs(raw.excess - raw.noise**2) < raw.excess_high - raw.excess_low).all()
    assert (abs(raw.mean_mse - raw.noise**2) < 4 * raw.stderr).all()
    # With the same noise, the raw error is the same at each setting but for its scale.
    close((raw.mean_mse / raw.noise**2)[raw.rows == 5], raw.mean_mse.iloc[2])
    alone = fx.monte_carlo(*white(2.0, 9), paths=2000, key=KEY, reference="Kalman")
    assert repr(found.study(noise=2, rows=9)) == repr(alone)
    close(alone.to_dataframe().excess.iloc[1], raw.excess.iloc[-1])
    assert r"raw\_100\% &" in found.to_latex()
    figure = found.plot("noise").figure
    assert [ax.get_title() for ax in figure.axes] == ["rows = 5", "rows = 9"]
    close(figure.axes[1].lines[1].get_ydata(), 100 * raw.excess[raw.rows == 9])
    pyplot.close(figure)


def test_a_setting_that_fails_loses_no_other():
    with pytest.warns(fx.FilterWarning, match="At noise = -1: .* failed"):
        frame = swept(white, {"noise": [1.0, -1.0, 2.0]}).to_dataframe()
    assert list(frame.mean_mse.isna()) == [False, False, True, True, False, False]
    assert list(frame.error.str.startswith("ValueError")) == list(frame.mean_mse.isna())
    with pytest.raises(TypeError, match="nois"):
        swept(white, {"nois": [1.0]})


def test_an_interrupted_sweep_resumes_and_another_is_refused(tmp_path):
    file = tmp_path / "sweep.npz"
    settings = {"noise": [0.5, 1.0, 2.0, 3.0]}
    built = []

    def build(noise):
        built.append(noise)
        if built == [0.5, 1.0, 2.0]:
            raise KeyboardInterrupt
        return white(noise)

    with pytest.raises(KeyboardInterrupt):
        swept(build, settings, checkpoint=file)
    resumed = swept(build, settings, checkpoint=file)
    assert built[3:] == [1.0, 2.0, 3.0]
    assert resumed.to_dataframe().equals(swept(white, settings).to_dataframe())
    before = file.read_bytes()
    for other, values, key in [
        (white, settings, jax.random.key(1)),
        (white, {"noise": [0.5]}, KEY),
        (lambda noise: white(1.1 * noise), settings, KEY),
    ]:
        with pytest.raises(ValueError, match="not a checkpoint of this sweep"):
            swept(other, values, key=key, checkpoint=file)
    assert file.read_bytes() == before


@pytest.mark.slow
def test_numbers_inside_functions_compile_once(compilations):
    counts = []

    def build(pull):
        counts.append(compilations.count("kernel"))
        mix = np.array([pull, 2.0])
        signal = fx.Discrete(lambda t, x, u: pull * jnp.tanh(x) + mix.sum() / 9, 0.3)
        sensor = fx.Sampled(
            lambda t, x, u: jnp.asarray(mix) @ jnp.append(x, x) ** 1.0,
            fx.noise.Normal(1.0),
        )
        model = fx.Model(signal, sensor, fx.Gaussian(0.0, 1.0))
        return model, fx.ExtendedKalman(model), np.arange(6.0)

    found = swept(build, {"pull": [0.3, 1.0, 0.7]}, reference=None)
    assert compilations.count("kernel") == counts[1] > counts[0]
    alone = fx.monte_carlo(*build(0.7), paths=2000, key=KEY)
    close(found.study(pull=0.7)["ExtendedKalman"].mse, alone["ExtendedKalman"].mse)


@pytest.mark.slow
def test_each_setting_of_a_problem_is_bracketed():
    def build(noise):
        model, filters, ts = white(noise)
        return fx.problems.Problem(model, ts, filters, paths=2000)

    effort = {"method": "particles", "effort": 300, "paths": 400}
    found = fx.sweep(
        build, {"noise": [0.5, 2]}, key=KEY, reference="optimal", optimal=effort
    )
    frame = found.to_dataframe()
    right = np.array([0, 0.25, 0, 4])
    assert (abs(frame.excess - right) < frame.excess_high - frame.excess_low).all()
    assert (frame.excess_high - frame.excess_low < 0.3 * right + 0.05).all()

    # The best filter's curve lies over the drawn optimum by the excess in its legend.
    study = found.study(noise=2)
    ax = study.plot()
    lower, upper = np.array(ax.containers[0].lines[2][0].get_segments())[..., 1].T
    least, most = study.gap("Kalman", over_time=True).excess
    close(ax.lines[0].get_ydata() / np.array([upper, lower]), 1 + np.array([least, most]))
    pyplot.close(ax.figure)


def test_values_that_are_no_numbers_get_names():
    laws = [lambda x: x, lambda x: -x, jnp.tanh]
    points = points_of({"law": laws, "noise": {"wide": 3.0}, "a": np.float32([0.1])})
    assert [x.labels["law"] for x in points] == ["<lambda> 1", "<lambda> 2", "tanh"]
    assert points[2].values == {"law": jnp.tanh, "noise": 3.0, "a": 0.1}
    assert points[2].labels["noise"] == "wide"


@pytest.mark.slow
def test_a_batch_from_vmap_has_a_table():
    batch = jax.vmap(lambda x: fx.monte_carlo(*white(x), paths=2000, key=KEY))(
        jnp.array([0.5, 2.0])
    )
    close(batch.to_dataframe().excess[:, "raw_100%"], [0.25, 4], 0.1)
    assert repr(batch).count("raw_100%") == 2
    with pytest.raises(ValueError, match="vmap"):
        batch.plot()

"""The names of states, in tables, pages, headers and files."""

import pandas

import filtrax as fx
from tests.helpers import KEY, close, oscillator

NAMES = ["<b>$x_{$ */", "nis"]
PLAIN = oscillator(fx.Sampled)
MODEL = fx.Model(PLAIN.signal, PLAIN.sensor, PLAIN.prior, names=NAMES)
DATES = pandas.date_range("2026-01-01", periods=30, freq="s", tz="Asia/Tokyo")


def test_names_stay_text(tmp_path):
    estimate = fx.run(fx.Kalman(MODEL), DATES, fx.simulate(MODEL, DATES, key=KEY).ys)
    frame = estimate.to_dataframe()
    page = estimate._repr_html_()
    close(frame["nis"], estimate.mean[:, 1])
    close(frame["nis_"], estimate.nis)
    assert "<b>" not in page and "&lt;b&gt;" in page and "+09:00" in page
    header = fx.export_c(fx.Kalman(MODEL), tmp_path)[0].read_text()
    assert "#define TRACKER_STATE_NIS 1" in header and header.count("/*") == header.count(
        "*/"
    )
    assert NAMES[0] in repr(MODEL) and len(repr(fx.Kalman(MODEL)).splitlines()) < 8


def test_a_file_opens_into_a_template_that_has_gained_names(tmp_path):
    fx.save(tmp_path / "filter.npz", fx.Kalman(PLAIN))
    assert fx.load(tmp_path / "filter.npz", like=fx.Kalman(MODEL)).model.names == tuple(
        NAMES
    )

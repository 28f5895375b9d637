"""Monitors, and the numbers of warnings."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks import errors
from filtrax._driver.monitors.base import AbstractMonitor
from filtrax._driver.setup import as_data
from filtrax._driver.step import start, step_row
from tests.models import walk

# Firmware reads these bits, so an entry may be added but never changed.
NUMBERS = {
    0: "rounding spoils",
    1: "rounds those changes away",
    2: "Euler step",
    3: "slot holds only some",
    4: "opposite sign",
    5: "cancel to rounding",
    6: "could not resolve",
    7: "more directions",
    8: "had not settled",
    9: "few particles",
    10: "edge of the grid",
    11: "too coarse",
    12: "underflowed",
    13: "within reach",
    14: "independent readings",
}


def test_warnings_keep_their_numbers():
    assert [k for k, words in NUMBERS.items() if words not in errors._TEXTS[k]] == []
    with pytest.raises(ValueError, match="taken"):
        errors.Caution(3, "something else")


def test_a_warning_carries_its_number():
    with pytest.warns(fx.FilterWarning, match="edge of the grid") as caught:
        fx.run(fx.Grid(walk(), -1, 1, 41), [0.0], [0.9])
    assert [x.message.number for x in caught] == [10]


def test_the_monitor_in_the_manual_warns(monkeypatch):
    monkeypatch.setattr(errors, "_TEXTS", {})
    page = (Path(__file__).parents[2] / "docs").glob("*.md")
    text = "".join(x.read_text() for x in page)
    code = re.search(r"```py\n(STUCK.*?)```", text, re.S)[1]
    names = {"Caution": errors.Caution, "AbstractMonitor": AbstractMonitor, "jnp": jnp}
    exec(code.replace("100", "2"), names)
    monitors = [names["StuckMonitor"]()]
    data = as_data(fx.GainFilter(walk(), 0.5), range(4), np.array([1.0, 2, 2, 2]), None)
    filter = data.prepared(data.times)
    carry = start(filter, data.times, None, monitors)
    flags = []
    for k, y in enumerate(jnp.asarray(data.ys[0])):
        step = data.times.step(k, jnp.ones(1, bool))
        carry, row = step_row(filter, carry, y, step, monitors=monitors)
        flags.append(bool(row.notes.cautions[names["STUCK"]]))
    assert flags == [False, False, False, True]

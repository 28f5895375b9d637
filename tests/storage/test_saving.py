import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import filtrax as fx
from tests.helpers import KEY, close, saydy_filters, scalar
from tests.models import walk

MODEL, FILTERS = saydy_filters()
VERSION_1 = Path(__file__).with_name("version-1")


def nudged(filter):
    return jax.tree.map(
        lambda x: 1.25 * x + 0.125 if eqx.is_inexact_array(x) else x, filter
    )


@pytest.mark.parametrize("filter", FILTERS.values(), ids=FILTERS)
def test_filters_come_back_whole(filter, tmp_path):
    fx.save(tmp_path / "f.npz", nudged(filter))
    loaded = fx.load(tmp_path / "f.npz", like=filter)
    for ours, theirs in zip(*map(jax.tree.leaves, (loaded, nudged(filter))), strict=True):
        assert np.all(ours == theirs)


def test_a_study_comes_back_whole(tmp_path):
    filters = {"z": fx.Kalman(scalar()), "a": fx.GainFilter(scalar(), 1.0)}
    study = fx.monte_carlo(
        scalar(), filters, [0, 1, 2], paths=9, key=KEY, reference=np.ones(3)
    )
    fx.save(tmp_path / "deep" / "study", study)
    assert eqx.tree_equal(fx.load(tmp_path / "deep" / "study"), study)


def test_files_of_format_version_1_still_open():
    study = fx.load(VERSION_1 / "study.npz")
    assert study.names == ("Kalman", "gain") and study.paths == 100
    close(study.bounds["bound"], [0.5, 0.25, 0.125])
    assert study.compare("gain", "Kalman").stderr > 0
    for name in ("extended", "bilinear"):
        loaded = fx.load(VERSION_1 / f"{name}.npz", like=FILTERS[name])
        close(loaded.model.prior.cov, [[1.25 * 0.2 + 0.125]])


def test_a_live_filter_of_format_version_1_goes_on():
    filter = fx.Kalman(walk())
    live = fx.load(VERSION_1 / "online.npz", like=filter).step(2, 3.0)
    close(live.mean, fx.run(filter, [0, 1, 2], [1.0, 2, 3]).mean[-1], 1e-6)


def test_nothing_is_overwritten_or_left_half_written(tmp_path, monkeypatch):
    file = tmp_path / "f.npz"
    file.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fx.save(file, FILTERS["gain"])

    def full_disk(*args):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fx.save(file, FILTERS["gain"], overwrite=True)
    assert file.read_text() == "mine" and list(tmp_path.iterdir()) == [file]


def test_damaged_mismatched_and_newer_files_are_refused(tmp_path):
    file, filter = tmp_path / "f.npz", FILTERS["extended"]
    fx.save(file, filter)
    with pytest.raises(ValueError, match=r"\.limiter\.values.*\(15,\).*\(7,\)"):
        fx.load(file, like=fx.ExtendedKalman(MODEL, limiter=fx.limiters.Spline(7)))
    with pytest.raises(ValueError, match="Pass like="):
        fx.load(file)
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(np.float64(0.2).tobytes())] ^= 1
    for broken in (b"", b"text", whole[: len(whole) // 2], flipped):
        file.write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            fx.load(file, like=filter)
    np.savez(file, filtrax=json.dumps({"version": 4, "kind": "filter"}))
    with pytest.raises(ValueError, match="version 4.*Upgrade"):
        fx.load(file, like=filter)

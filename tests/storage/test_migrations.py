"""Files of the release a6f058b open whole, and go on to the numbers that it gave."""

import json
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax._storage import archive, migrations
from filtrax._storage.trees import PRIVATE, arrays_of, describe, restore
from tests.storage import released

FOLDER = Path(__file__).with_name("version-2")
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
RESULTS = ["bracket", "study-bounds", "study-bracket", "study-tails", "study-cost"]
# Regularisation no longer widens the cloud, which moves the old numbers a little.
CHANGED = {"particle": 0.03}


def opened(name):
    return fx.load(FOLDER / f"filter-{name}.npz", like=released.FILTERS[name]())


def with_quick(names, *quick):
    slow = pytest.mark.slow
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.parametrize("name", released.FILTERS)
def test_a_filter_opens_with_every_number(name):
    held = {x.tobytes() for x in arrays_of(opened(name)).values()}
    for path, array in archive.read(FOLDER / f"filter-{name}.npz")[1].items():
        assert array.tobytes() in held, path


@pytest.mark.slow
@pytest.mark.parametrize("name", released.FILTERS)
def test_a_filter_gives_the_same_estimates(name):
    estimates = released.estimates(opened(name))
    np.testing.assert_allclose(
        estimates, EXPECTED[f"filter-{name}"], 1e-6, CHANGED.get(name, 1e-9)
    )


@pytest.mark.parametrize("name", with_quick(released.LIVE, "lag", "float32"))
def test_a_live_filter_goes_on_and_can_be_stored_again(name, tmp_path):
    is_single = name == "float32"
    with jax.enable_x64(not is_single):
        like = released.FILTERS[released.LIVE[name][0]]()
        fx.save(tmp_path / "again.npz", fx.load(FOLDER / f"live-{name}.npz", like=like))
        numbers = released.going_on(fx.load(tmp_path / "again.npz", like=like))
    tolerance = 1e-4 if is_single else 1e-6
    np.testing.assert_allclose(
        numbers, EXPECTED[f"live-{name}"], tolerance, CHANGED.get(name, 1e-9)
    )


def test_a_live_filter_of_float64_goes_on_in_float32(float32):
    live = fx.load(FOLDER / "live-kalman.npz", like=released.FILTERS["kalman"]())
    np.testing.assert_allclose(released.going_on(live), EXPECTED["live-kalman"], 1e-4)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_with_every_number(name):
    result = fx.load(FOLDER / f"{name}.npz")
    read = released.numbers_of_bracket if name == "bracket" else released.numbers_of_study
    numbers = {f"{name}: {key}": x for key, x in read(result).items()}
    for key in (key for key in EXPECTED if key.startswith(f"{name}: ")):
        np.testing.assert_allclose(numbers[key], EXPECTED[key], 1e-9, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("name", released.TUNINGS)
def test_a_tuning_ends_as_it_would_have(name, tmp_path):
    file = Path(shutil.copy(FOLDER / f"checkpoint-{name}.npz", tmp_path))
    # A mark in the history shows that the run was resumed, and not begun again.
    arrays = dict(np.load(file))
    arrays[".history"][0] = 123.0
    np.savez(file, **arrays)
    history = released.tuned(name, file).history
    assert history[0] == 123.0
    np.testing.assert_allclose(history[1:], EXPECTED[file.stem][1:], 1e-6)


@pytest.mark.slow
def test_an_old_checkpoint_of_another_run_is_refused_and_kept(tmp_path, monkeypatch):
    file = Path(shutil.copy(FOLDER / "checkpoint-adam.npz", tmp_path))
    monkeypatch.setattr(released, "key", lambda: jax.random.key(3))
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        released.tuned("adam", file)
    assert file.read_bytes() == (FOLDER / file.name).read_bytes()


def test_no_private_class_is_named_in_a_file(tmp_path):
    fx.save(tmp_path / "f.npz", released.FILTERS["learned-gain"]())
    header = archive.read(tmp_path / "f.npz")[0]
    assert {"GainFilter", "Learned", PRIVATE} <= set(header["structure"].values())
    assert "Units" not in json.dumps(header)


def test_a_step_can_move_add_and_drop_fields():
    class Old(eqx.Module):
        rate: float
        rates: tuple
        unused: float

    class New(eqx.Module):
        inner: dict
        rates: tuple
        added: float

    old = Old(1.0, (2.0,), 3.0)
    like = New({"rate": 0.0}, (0.0,), 4.0)
    stored = migrations.Stored({"structure": describe(old)}, arrays_of(old), like)
    (owner,) = stored.owners("Old")
    stored.structure[owner] = "New"
    stored.move(".rate", ".inner['rate']")
    stored.drop(".unused")
    stored.add(".added")
    new = restore(like, stored.structure, stored.arrays, Path())
    assert new == New({"rate": 1.0}, (2.0,), 4.0)

"""Kernels that are kept on disk save time, and can do no harm."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.__main__ import main
from filtrax._engine import store
from filtrax._engine.content import memory, traces
from tests.helpers import close


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FILTRAX_CACHE", str(tmp_path / "kernels"))
    jax.clear_caches()
    return tmp_path / "kernels"


def forecast(decay=0.5):
    signal = fx.Discrete(lambda t, x, u: decay * x, 0.1)
    model = fx.Model(signal, fx.Sampled(1.0, fx.noise.Normal(1.0)), fx.Gaussian(1.0, 1.0))
    return np.asarray(fx.run(fx.ExtendedKalman(model), [0, 1], [None, None]).mean)[1, 0]


def restarted(compilations):
    jax.clear_caches()
    compilations.clear()


def test_after_a_restart_only_the_users_functions_are_traced(
    folder, compilations, monkeypatch
):
    assert forecast() == 0.5
    restarted(compilations)
    with monkeypatch.context() as patch:
        patch.setattr(traces, "trace_afresh", None)
        assert forecast() == 0.5 and "kernel" not in compilations
    assert forecast(0.75) == 0.75 and "kernel" in compilations


@pytest.mark.parametrize("damage", ["cut short", "one bit", "swapped"])
def test_a_damaged_file_is_rebuilt(folder, compilations, damage):
    forecast()
    files = sorted(folder.iterdir())
    contents = [file.read_bytes() for file in files]
    for k, file in enumerate(files):
        own = contents[k]
        damaged = {
            "cut short": own[:-9],
            "one bit": own[:-40] + bytes([own[-40] ^ 1]) + own[-39:],
            "swapped": contents[k - 1],
        }
        file.write_bytes(damaged[damage])
    restarted(compilations)
    assert forecast() == 0.5 and "kernel" in compilations
    restarted(compilations)
    assert forecast() == 0.5 and "kernel" not in compilations


def test_another_processor_has_files_of_its_own(folder, compilations, monkeypatch):
    forecast()
    count = len(store.entries(folder))
    monkeypatch.setattr(store, "host_description", lambda: "another")
    monkeypatch.setattr(store, "_build", store._build.__wrapped__)
    restarted(compilations)
    assert forecast() == 0.5 and "kernel" in compilations
    assert len(store.entries(folder)) == 2 * count


def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    folder.write_text("a file is in the way")
    assert forecast() == 0.5 and folder.read_text() == "a file is in the way"
    folder.unlink()

    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    assert forecast(0.25) == 0.25 and not any(folder.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="It sets POSIX permissions.")
def test_a_folder_that_others_can_write_to_is_not_used(folder, compilations):
    forecast()
    folder.chmod(0o777)
    restarted(compilations)
    with pytest.warns(fx.EngineWarning, match="chmod go-w"):
        assert forecast() == 0.5 and "kernel" in compilations


def test_the_files_unused_for_longest_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 100_000)
    for k in range(30):
        store.save(str(k), bytes(10_000))
        for entry in store.entries(folder):
            os.utime(entry.path, (entry.used_at - 1, entry.used_at - 1))
        assert store.load("0") is not None
    assert sum(entry.size for entry in store.entries(folder)) <= 100_000
    assert store.load("1") is None and store.load("29") is not None


def test_the_command_clears_only_its_own_files(folder, capsys, monkeypatch):
    store.save("key", b"value")
    (folder / "notes.filtrax").write_text("mine")
    assert main(["cache"]) == 0
    assert f"{folder}\n1 files" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0
    assert [file.name for file in folder.iterdir()] == ["notes.filtrax"]
    monkeypatch.setenv("FILTRAX_CACHE", "off")
    store.save("key", b"value")
    assert store.load("key") is None and not Path("off").exists()


def test_memory_holds_only_the_latest_models(folder, monkeypatch):
    monkeypatch.setattr(memory, "_MOST_TRACES", 2)
    assert [forecast(x) for x in (0.25, 0.5, 0.75, 0.25)] == [0.25, 0.5, 0.75, 0.25]
    assert len(memory.memory().traces._entries) == 2
    jax.clear_caches()


def test_first_calls_may_come_from_several_threads(folder):
    together = threading.Barrier(2)

    def work(decay):
        together.wait()
        return forecast(decay)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, [0.25, 0.5])) == [0.25, 0.5]


@pytest.mark.slow
@pytest.mark.optimised
def test_processes_share_a_folder(folder, compilations):
    program = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "from tests.engine.test_store import forecast; print(forecast())"
    )
    command = [sys.executable, "-c", program]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    assert [float(child.communicate()[0]) for child in children] == [0.5, 0.5]
    assert forecast() == 0.5 and "kernel" not in compilations


def test_without_jaxlibs_headers_a_jitted_run_goes_to_xla(folder, monkeypatch, tmp_path):
    from filtrax._engine.cpu import launch

    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(
        launch, "_registered_handler", launch._registered_handler.__wrapped__
    )
    model = fx.Model(
        fx.Discrete(0.5, 0.1), fx.Sampled(1.0, fx.noise.Normal(1.0)), fx.Gaussian(0, 1)
    )

    def first_mean(ys):
        return fx.run(fx.Kalman(model), [0, 1], ys).mean[0, 0]

    close(jax.jit(first_mean)(np.ones(2)), 0.5)
    jax.clear_caches()
    with fx.engine("kernel"), pytest.raises(ValueError, match="header"):
        jax.jit(first_mean)(np.ones(2))

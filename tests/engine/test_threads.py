"""Work that is spread over threads gives one answer, and can be stopped."""

import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax._engine.cpu import binary
from tests.engine.pendulum import TS, pendulum
from tests.helpers import KEY, close
from tests.models import walk


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    def sums(threads):
        monkeypatch.setenv("FILTRAX_THREADS", str(threads))
        jax.clear_caches()
        return fx.monte_carlo(
            walk(), {"f": fx.Kalman(walk())}, range(99), paths=50_001, key=KEY
        )["f"].mse

    np.testing.assert_array_equal(sums(1), sums(7))


@pytest.mark.parametrize("route", ["kernel", "xla"])
@pytest.mark.slow
def test_work_on_other_threads_keeps_the_callers_precision(route, monkeypatch):
    ys = np.random.default_rng(0).normal(size=(4000, len(TS), 1))

    def work():
        with fx.engine(route):
            return np.asarray(fx.run(fx.ExtendedKalman(pendulum()), TS, ys).mean)

    expected = work()
    monkeypatch.setattr(binary.Binary, "takes_long", lambda *_: True)
    jax.config.update("jax_enable_x64", False)  # This is all that a new thread sees.
    try:
        with jax.enable_x64(True):
            close(work(), expected, 1e-12)
    finally:
        jax.config.update("jax_enable_x64", True)


ENDLESS = """
import time, jax, numpy as np, filtrax as fx
problem, key = fx.problems.get("saydy-1"), jax.random.key(0)
cloud = fx.Particle(problem.model, 100_000)
def study(size):
    fx.monte_carlo(problem.model, problem.filters, problem.ts, paths=size * 10**4, key=key)
def track(size):
    fx.run(cloud, np.arange(size) / 100, np.zeros(size), key=key)
{0}(2)
print("ready", flush=True)
try:
    {0}(2 * 10**5)
except KeyboardInterrupt:
    busy = time.process_time()
    time.sleep(0.5)
    print("stopped" if time.process_time() - busy < 0.2 else "still running", flush=True)
{0}(2)
"""


@pytest.mark.parametrize("work", ["study", "track"])
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.exhaustive
def test_an_interrupt_stops_work_of_hours(work):
    def hearing():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS.format(work)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=hearing,
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(6)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=20)[0] == "stopped\n"
            assert child.returncode == 0
        finally:
            child.kill()

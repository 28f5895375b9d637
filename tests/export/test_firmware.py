"""What firmware needs beside the step: parameters, a setter, refusals and a self-test."""

import re
import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from tests.export.test_c import SANITISED, STRICT, tool
from tests.helpers import KEY, close
from tests.models import walk

PRELUDE = """
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "tracker.h"
#define SHOW(x) printf("%.17g\\n", (double)(x))
"""
# The least that a Cortex-M4 needs: a stack, a reset vector, and its floating-point unit.
BOARD = """
extern void _start(void);
static void reset(void) { *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; _start(); }
__attribute__((section(".vectors"), used)) void *const vectors[] = {(void *)0x20010000, reset};
"""


def write_main(folder, body, before=""):
    main = f"int main(void) {{ tracker_state s; tracker_init(&s); {body} return 0; }}"
    (folder / "main.c").write_text(f"{PRELUDE}{before}{main}\n")


def shown(folder, body):
    write_main(folder, body)
    command = [tool("cc"), *STRICT, *SANITISED, "main.c", "tracker.c", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}
    printed = subprocess.check_output([folder / "a.out"], env=environment, timeout=60)
    return np.array(printed.split(), float)


class Voltage(eqx.Module):
    resistance: jax.Array

    def __call__(self, t, x, current):
        return 3.3 + 0.8 * x[0] + 0.1 * jnp.log(x[0]) - x[1] - self.resistance * current


def battery(resistance=0.05):
    signal = fx.SDE(fx.Linear([[0, 0], [0, -0.05]], [-1 / 7200, 1e-3]), [1e-5, 1e-4])
    sensor = fx.Sampled(Voltage(jnp.asarray(resistance)), fx.noise.Normal(0.01))
    return fx.ExtendedKalman(
        fx.Model(signal, sensor, fx.Gaussian([0.8, 0], [0.01, 1e-4]))
    )


# It resumes from the second row of a run with another resistance, and takes the third.
RESUMING = """
    const tracker_real mean[] = {MEAN}, cov[] = {COV}, y = 3.7f, before = 2, now = 1;
    SHOW(tracker_selftest());
    s.parameters.resistance = 0.08f;
    SHOW(tracker_step(&s, 0, NULL, &before));
    SHOW(tracker_set(&s, mean, cov));
    SHOW(tracker_step(&s, 1, &y, &now));
    SHOW(s.mean[0]); SHOW(s.mean[1]); SHOW(s.cov[0]);
"""


def resuming(folder):
    where = lambda f: f.model.sensor.function.resistance  # noqa: E731
    fx.export_c(battery(), folder, u=1.0, period=1.0, tunable=where)
    whole = fx.run(battery(0.08), [0, 1, 2], [3.8, 3.75, 3.7], inputs=[1.5, 2.0, 1.0])
    mean, cov = (", ".join(map(str, np.ravel(x[1]))) for x in (whole.mean, whole.cov))
    expected = [*whole.mean[2], whole.cov[2, 0, 0]]
    return RESUMING.replace("MEAN", mean).replace("COV", cov), expected


@pytest.mark.slow
def test_a_battery_resumes_with_another_resistance(float32, tmp_path):
    body, expected = resuming(tmp_path)
    found = shown(tmp_path, body)
    assert not found[:4].any()
    np.testing.assert_allclose(found[4:], expected, 1e-3)


@pytest.mark.slow
def test_it_does_so_on_a_cortex_m4(float32, tmp_path):
    body, expected = resuming(tmp_path)
    write_main(tmp_path, body, BOARD)
    flags = (
        "-Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 --specs=rdimon.specs "
        "-Wl,--section-start=.vectors=0 main.c tracker.c -lm"
    )
    subprocess.run([tool("arm-none-eabi-gcc"), *flags.split()], cwd=tmp_path, check=True)
    board = "-M mps2-an386 -nographic -nic none -monitor none -semihosting -kernel a.out"
    command = [tool("qemu-system-arm"), *board.split()]
    found = np.array(
        subprocess.check_output(command, cwd=tmp_path, timeout=60).split(), float
    )
    assert not found[:4].any()
    np.testing.assert_allclose(found[4:], expected, 1e-3)


@pytest.mark.slow
def test_a_bad_call_changes_nothing(tmp_path):
    fx.export_c(battery(), tmp_path, u=1.0)
    body = """
    const tracker_real y = 3.8, u = 1, nan = NAN, huge = INFINITY, mean[] = {0.5, 0};
    const tracker_real indefinite[] = {1, 2, 2, 1}, lopsided[] = {1, 0.5, 0, 1};
    const tracker_real negative[] = {-1, 0, 0, 1}, unknown[] = {NAN, 0};
    tracker_state before;
    tracker_step(&s, 0, &y, &u);
    memcpy(&before, &s, sizeof s);
    tracker_init(NULL);
    SHOW(tracker_step(NULL, 1, &y, &u)); SHOW(tracker_set(NULL, mean, NULL));
    SHOW(tracker_step(&s, 1, &y, NULL)); SHOW(tracker_step(&s, 1, NULL, &nan));
    SHOW(tracker_set(&s, mean, indefinite)); SHOW(tracker_set(&s, mean, lopsided));
    SHOW(tracker_set(&s, mean, negative)); SHOW(tracker_set(&s, unknown, NULL));
    SHOW(tracker_try_step(&s, 1, &huge, &u)); SHOW(tracker_try_step(&s, -1, &y, &u));
    SHOW(tracker_try_step(&s, huge, &y, &u));
    SHOW(memcmp(&before, &s, sizeof s));
    SHOW(tracker_step(&s, nan, &y, &u));
    SHOW(tracker_set(&s, before.mean, before.cov)); SHOW(tracker_step(&s, 1, &y, &u));
    """
    assert shown(tmp_path, body).tolist() == [*[-1] * 8, 2, 1, 1, 0, 1, 0, 0]


@pytest.mark.slow
def test_what_a_filter_works_out_at_its_start_follows_the_parameters(tmp_path):
    def build(scale):
        return fx.Kalman(walk(fx.noise.StudentT(3, scale)), limiter=fx.limiters.Huber())

    fx.export_c(build(1.0), tmp_path, tunable=lambda f: f.model.sensor.noise.scale)
    body = """const tracker_real y = 4; s.parameters.scale = 0.3;
    tracker_step(&s, 0, &y, NULL); SHOW(s.mean[0]); SHOW(s.cov[0]);"""
    right = fx.run(build(0.3), [0.0], [4.0])
    close(shown(tmp_path, body), [right.mean.item(), right.cov.item()])


@pytest.mark.slow
def test_each_sensor_has_an_update_and_a_bank_can_be_set(tmp_path):
    def member(noise):
        sensors = fx.Sensors(
            gps=fx.Sampled(np.eye(2), fx.noise.Normal(1.0)),
            odometer=fx.Sampled([1.0, 1.0], fx.noise.Normal(0.1)),
        )
        return lambda prior: fx.Kalman(fx.Model(fx.SDE(-0.1, noise), sensors, prior))

    def bank(prior):
        members = [member(noise)(prior) for noise in (0.1, 2.0)]
        return fx.InteractingModels(members, [[0.9, 0.1], [0.2, 0.8]])

    fx.export_c(bank(fx.Gaussian([0, 0], 1.0)), tmp_path)
    body = """const tracker_real mean[] = {5, 6}, cov[] = {2, 1, 1, 3}, a[] = {4, 7}, b = 10;
    tracker_set(&s, mean, cov);
    tracker_update_gps(&s, 0, a, NULL); tracker_update_odometer(&s, 0.5, &b, NULL);
    SHOW(s.mean[0]); SHOW(s.mean[1]); SHOW(TRACKER_READINGS_GPS + tracker_selftest());"""
    ys = [[4, 7, np.nan], [np.nan, np.nan, 10]]
    right = fx.run(bank(fx.Gaussian([5, 6], [[2, 1], [1, 3]])), [0, 0.5], ys)
    close(shown(tmp_path, body), [*right.mean[-1], 2])


@pytest.mark.slow
def test_the_selftest_finds_a_changed_number(tmp_path):
    _, source = fx.export_c(fx.Kalman(walk(fx.noise.Normal(cov=0.75))), tmp_path)
    assert shown(tmp_path, "SHOW(tracker_selftest());") == 0
    assert "7.5e-01" in source.read_text()
    source.write_text(source.read_text().replace("7.5e-01", "7.51e-01"))
    assert shown(tmp_path, "SHOW(tracker_selftest());") == 1


@pytest.mark.slow
def test_the_header_states_enough_stack(float32, tmp_path):
    header, _ = fx.export_c(fx.Particle(walk(), 1000), tmp_path, key=KEY)
    command = [tool("gcc"), "-O0", "-fstack-usage", "-c", "tracker.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    frames = dict(
        re.findall(r":([a-z_]+)[\w.]*\t(\d+)", (tmp_path / "tracker.su").read_text())
    )
    used = sum(int(frames[x]) for x in ("advance", "tracker_step", "tracker_selftest"))
    stated = int(re.search(r"STACK_BYTES (\d+)", header.read_text())[1])
    assert used < stated < 2 * used
    assert shown(tmp_path, "SHOW(tracker_selftest());") == 0


@pytest.mark.slow
def test_the_header_tells_one_filter_from_another(tmp_path):
    def header(name, filter, **options):
        text = fx.export_c(filter, tmp_path / name, **options)[0].read_text()
        return re.search(r'DIGEST "(\w+)"', text)[1], set(
            re.findall(r"TRACKER_(\w+) =", text)
        )

    digest, results = header("a", fx.Kalman(walk()))
    assert results == {"SUCCESS", "NON_FINITE", "INFINITE_READING", "BAD_ARGUMENT"}
    assert header("b", fx.Kalman(walk()))[0] == digest
    assert header("c", fx.Kalman(walk(fx.noise.Normal(0.77))))[0] != digest
    assert header("d", fx.Particle(walk(), 8), key=KEY)[1] == results | {"NO_SUPPORT"}
    with pytest.raises(ValueError, match="picks a prior"):
        header("e", fx.Kalman(walk()), tunable=lambda f: f.model.prior)

"""Cards that have no kernel, and work that no card's kernel can be given. All are mocks."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._command import check
from filtrax._engine import each_path, threads
from filtrax._engine.gpu import cards

CUDA = "PJRT C API\ncuda 12090"
CARDS = {
    "AMD": ("PJRT C API\nrocm 60400", "gfx942"),
    "Intel": ("PJRT C API\n<unknown>", None),
    "Pascal": (CUDA, "6.1"),
    "Volta": (CUDA, "7.0"),
    "Blackwell": (CUDA, "12.0"),
}


@pytest.fixture
def install(monkeypatch):
    """`install(name)` makes the engine see that card, while JAX still works on the CPU."""

    def pretend(name):
        version, capability = CARDS[name]
        card = SimpleNamespace(
            client=SimpleNamespace(platform_version=version),
            compute_capability=capability,
            device_kind=name,
        )
        seen = SimpleNamespace(
            default_backend=lambda: "gpu",
            devices=lambda: [card],
            local_devices=lambda: [card],
        )
        monkeypatch.setattr(threads, "jax", seen)
        monkeypatch.setattr(cards, "jax", seen)

    return pretend


@pytest.mark.parametrize(
    ("card", "routes"),
    [
        ("AMD", {"XLA"}),
        ("Intel", {"XLA"}),
        ("Pascal", {"XLA", "XLA, fused"}),
        ("Volta", {"XLA", "XLA, fused", "kernel"}),
        ("Blackwell", {"XLA", "XLA, fused", "kernel"}),
    ],
)
def test_check_tries_only_what_the_card_is_promised(install, card, routes):
    install(card)
    assert set(check._promised_routes()) == routes


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("AMD", "only on a CPU or a CUDA device"),
        ("Intel", "only on a CPU or a CUDA device"),
        ("Pascal", "7.0 or more, and the Pascal has 6.1"),
    ],
)
def test_the_kernel_refuses_a_card_with_the_cause(install, card, cause):
    install(card)
    sensor = fx.Sampled(1.0, fx.noise.Normal(0.5))
    model = fx.Model(fx.Discrete(lambda t, x, u: x / 2, 0.1), sensor, fx.Gaussian(0, 1))
    with fx.engine("kernel"), pytest.raises(ValueError, match=cause):
        fx.run(fx.ExtendedKalman(model), np.arange(3.0), np.ones(3))


def test_more_arrays_than_a_launch_can_pass_are_refused(install):
    install("Volta")

    def lowered(count):
        def scaled(x, path):
            return [x * (path + k) for k in range(count)]

        with fx.engine("kernel"):
            traced = jax.jit(lambda x: each_path(scaled, x, 64)).trace(jnp.ones(()))
            return traced.lower(lowering_platforms=("cuda",)).as_text()

    assert ".entry" in lowered(3)
    with pytest.raises(ValueError, match="can be given only 509"):
        lowered(520)

"""Libraries that are slow to import are imported when they are first needed."""

import subprocess
import sys

SLOW = {"diffrax", "matplotlib", "optax", "pandas", "scipy", "tqdm"}


def imported_by(code):
    """The packages that a new process holds after running `code`."""
    listing = "import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{listing}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_importing_filtrax_imports_no_slow_library():
    assert not imported_by("import filtrax") & (SLOW | {"llvmlite"})


def test_a_first_study_imports_no_slow_library():
    code = """
import jax, jax.numpy as jnp, numpy as np
import filtrax as fx
model = fx.Model(
    fx.Discrete(lambda t, x, u: jnp.sin(x), 0.1),
    fx.Sampled(1.0, fx.noise.Normal(0.2)),
    fx.Gaussian(0.0, 1.0),
)
ts, key = np.arange(5.0), jax.random.key(0)
filters = {"a": fx.ExtendedKalman(model), "b": fx.UnscentedKalman(model)}
fx.run(filters["a"], ts, fx.simulate(model, ts, key=key).ys)
print(fx.monte_carlo(model, filters, ts, key=key, paths=16))
"""
    assert not imported_by(code) & SLOW

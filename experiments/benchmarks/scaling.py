"""How time and memory grow: with paths, with steps, with a gradient, with grid points.

    python experiments/benchmarks/scaling.py

Each row is measured in a fresh process, in float32.
"""

import json
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
from contest import peak_megabytes, timed

import filtrax as fx


def ensemble(paths, steps, mode="eager"):
    problem = fx.problems.get("saydy-1", step=5 / steps)

    def mse(log_factors):
        filter = eqx.tree_at(lambda f: f.gain.log_factors, problem.tunable, log_factors)
        study = fx.monte_carlo(
            problem.model, {"f": filter}, problem.ts, paths=paths, key=jax.random.key(0)
        )
        return study["f"].mean_mse

    at = problem.tunable.gain.log_factors
    if mode == "eager":
        return lambda: mse(at), None
    program = (
        jax.jit(jax.value_and_grad(mse) if mode == "gradient" else mse)
        .lower(at)
        .compile()
    )
    return lambda: program(at), program.memory_analysis().temp_size_in_bytes / 1e6


def grid(points):
    model = fx.problems.get("limiter-cauchy").model
    ts = np.linspace(0, 10, 1001)
    ys = fx.simulate(model, ts, key=jax.random.key(0)).ys
    return lambda: fx.run(fx.Grid(model, -5, 5, points), ts, ys), None


CASES = {
    "100,000 paths, 1,000 steps": lambda: ensemble(10**5, 1000),
    "1,000,000 paths, 1,000 steps": lambda: ensemble(10**6, 1000),
    "10,000,000 paths, 1,000 steps": lambda: ensemble(10**7, 1000),
    "100,000 paths, 10,000 steps": lambda: ensemble(10**5, 10_000),
    "value under jit, 8,192 paths, 1,000 steps": lambda: ensemble(8192, 1000, "value"),
    "its gradient": lambda: ensemble(8192, 1000, "gradient"),
    "its gradient, 10,000 steps": lambda: ensemble(8192, 10_000, "gradient"),
    "grid of 1,000 points, 1,000 steps": lambda: grid(1000),
    "grid of 10,000 points": lambda: grid(10_000),
}


def measure(name):
    call, scratch = CASES[name]()
    first = timed(call)[0]
    # A run this long dwarfs its compilation, and is not repeated.
    seconds = first if first > 30 else np.median([timed(call)[0] for _ in range(3)])
    print(json.dumps([seconds, peak_megabytes(), scratch]))


if __name__ == "__main__" and len(sys.argv) > 1:
    measure(sys.argv[1])
elif __name__ == "__main__":
    print(
        "| Case | Seconds | Peak memory (MB) | Program's scratch (MB) |\n|---|---|---|---|"
    )
    for name in CASES:
        output = subprocess.check_output([sys.executable, __file__, name], text=True)
        seconds, peak, scratch = json.loads(output.splitlines()[-1])
        cells = (
            name,
            f"{seconds:.3g}",
            f"{peak:.0f}",
            f"{scratch:.1f}" if scratch else "",
        )
        print(f"| {' | '.join(cells)} |", flush=True)

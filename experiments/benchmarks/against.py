"""Time this checkout against another, each case in fresh processes.

git worktree add ../before COMMIT && python experiments/benchmarks/against.py ../before

With --python, the other runs under another interpreter, and so under another JAX.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import chaos
import jax
import live
import numpy as np
from contest import timed
from run import WORKLOADS

# Whether it is in float64, how many calls follow the first, and what builds the call.
CASES = {
    "lorenz-63 ensemble": (False, 15, lambda: chaos.ensemble("lorenz-63", 4096)),
    "its default tune, 200 rows": (
        False,
        0,
        lambda: chaos.default_tune("lorenz-63", 200),
    ),
    "learned-law ensemble": (False, 15, lambda: chaos.ensemble("learned-law", 16_384)),
    "run of 100 rows": (True, 200, live.short_run),
    **{
        name: (workload.x64, 15, next(iter(workload.contenders.values())))
        for name, workload in WORKLOADS.items()
    },
}


def serve(name):
    """Time one call for each line of input."""
    wide, _, build = CASES[name]
    jax.config.update("jax_enable_x64", wide)
    call = build()
    print("ready", flush=True)
    for _ in sys.stdin:
        seconds, output = timed(call)
        print(json.dumps([seconds, float(np.mean(output[0]))]), flush=True)


def start(python, root, name):
    return subprocess.Popen(
        [python, __file__, ".", name, "--child"],
        env=os.environ | {"PYTHONPATH": str(root.resolve())},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(child):
    print(file=child.stdin, flush=True)
    return json.loads(child.stdout.readline())


def compare(name, python, checkout):
    """The two take turns, so that both meet the same load."""
    with (
        start(sys.executable, Path(__file__).parents[2], name) as ours,
        start(python, checkout, name) as theirs,
    ):
        for child in (ours, theirs):
            child.stdout.readline()
        rounds = np.array([[ask(ours), ask(theirs)] for _ in range(1 + CASES[name][1])])
    seconds = rounds[..., 0]
    answers = rounds[0, :, 1]
    warm = seconds[1:] if len(seconds) > 1 else seconds
    return [
        f"{np.median(warm[:, 1] / warm[:, 0]):.2f}",
        *(f"{first:.1f}" for first in seconds[0]),
        ", ".join(f"{answer:.6g}" for answer in answers),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return serve(options.cases[0])
    print(
        "| Case | Times as fast | First call (s) | The other's (s) | Answers |\n"
        + "|---" * 5
        + "|"
    )
    for name in options.cases:
        cells = compare(name, options.python, options.checkout)
        print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    main()

"""How long a person waits for first answers. Each figure comes from a fresh process.

    git worktree add ../before COMMIT
    python experiments/benchmarks/first_calls.py --against ../before [PART ...]

The parts are `session`, `again`, `sizes` and `start`. Times include the imports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parents[2]
MODELS = ("pendulum", "radar", "inertial")
STATES = (2, 4, 8, 12, 18, 24, 32, 48, 64, 128)


def in_fresh_process(*arguments, cache="off", checkout=HERE):
    """The process's seconds from start to end, and what it printed."""
    settings = {"PYTHONPATH": str(checkout.resolve()), "FILTRAX_CACHE": str(cache)}
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | settings,
            cwd=folder,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
    return time.perf_counter() - began, done.stdout


def job(*arguments, **options):
    script = Path(__file__).with_name("first_jobs.py").resolve()
    return json.loads(in_fresh_process(script, *map(str, arguments), **options)[1])


def table(columns, rows):
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def session(options):
    """Simulate, filter, smooth, compare, fit and tune, once each."""

    def row(model):
        before = sum(job("session", model, checkout=options.against).values())
        with tempfile.TemporaryDirectory() as cache:
            times = [sum(job("session", model, cache=cache).values()) for _ in range(2)]
        cells = [f"{seconds:.1f} ({before / seconds:.1f}×)" for seconds in times]
        return model, f"{before:.1f}", *cells

    columns = ["Model", "The other's (s)", "Empty cache (s)", "Second process (s)"]
    table(columns, map(row, options.models))


def again(options):
    def row(model):
        found = job("again", model)
        return (
            model,
            f"{found['first']:.2f}",
            f"{found['lengths'] / found['first']:.2f}",
            f"{1e3 * found['redefined']:.1f}",
            f"{1e3 * found['warm']:.1f}",
        )

    columns = [
        "Model",
        "First run (s)",
        "30 more lengths, in first runs",
        "Functions defined again (ms)",
        "Warm run of 100 rows (ms)",
    ]
    table(columns, map(row, options.models))


def sizes(options):
    def row(states):
        ours = job("first_run", states, "filtrax")
        theirs = job("first_run", states, "dynamax")
        if abs(ours["answer"] - theirs["answer"]) > 1e-6 * abs(theirs["answer"]):
            raise SystemExit(f"dynamax gives another likelihood for {states} states.")
        in_all = (ours["import"] + ours["call"]) / (theirs["import"] + theirs["call"])
        alone = ours["call"] / theirs["call"]
        return states, f"{ours['call']:.2f}", f"{alone:.1f}", f"{in_all:.1f}"

    columns = ["States", "First run (s)", "Over dynamax's", "The same, with the imports"]
    table(columns, map(row, STATES))


def start(options):
    def importing(name):
        return in_fresh_process("-c", f"import {name}")[0]

    ratios = sorted(importing("filtrax") / importing("equinox") for _ in range(7))
    print(f"\nimport filtrax takes {ratios[3]:.2f} times as long as import equinox.")
    command = ("-m", "filtrax", "compare", "saydy-1")
    ours = in_fresh_process(*command)[0]
    theirs = in_fresh_process(*command, checkout=options.against)[0]
    print(f"filtrax compare saydy-1 takes {ours:.1f} s, and the other's {theirs:.1f} s.")


PARTS = {part.__name__: part for part in (session, again, sizes, start)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--against", type=Path, default=HERE, help="another checkout")
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()

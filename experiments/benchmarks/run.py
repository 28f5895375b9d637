"""Run the workloads in turn against the peers, and print one table.

    python experiments/benchmarks/run.py [WORKLOAD ...]

Run times are medians of interleaved rounds in one process, taken after the answers are
checked. Compile time and peak memory come from a fresh process for each contender.
"""

import argparse
import json
import subprocess
import sys

import ensembles
import jax
import large
import live
import members
import own_loops
import particles
import tracks
from contest import peak_megabytes, race, timed

WORKLOADS = (
    ensembles.WORKLOADS
    | tracks.WORKLOADS
    | large.WORKLOADS
    | particles.WORKLOADS
    | members.WORKLOADS
    | live.WORKLOADS
    | own_loops.WORKLOADS
)


def in_fresh_process(*arguments: str):
    command = [sys.executable, __file__, *arguments]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, timeout=900
    )
    return json.loads(done.stdout.splitlines()[-1])


def child(name: str, role: str, rounds: int) -> None:
    workload = WORKLOADS[name]
    jax.config.update("jax_enable_x64", workload.x64)
    if role == "race":
        print(json.dumps(race(workload, rounds)))
        return
    call = workload.contenders[role]()
    first = timed(call)[0]
    second = timed(call)[0]
    print(json.dumps([max(first - second, 0), peak_megabytes()]))


def report(name: str, rounds: int, costs: bool) -> None:
    times = in_fresh_process(name, "--child", "race", "--rounds", str(rounds))
    best = {}
    for form in times:
        contender = form.split("/")[0]
        if contender not in best or times[form] < times[best[contender]]:
            best[contender] = form
    base = next(iter(times.values()))
    for contender, form in best.items():
        cells = [name, contender, f"{1e9 * times[form] / WORKLOADS[name].work:,.1f}"]
        cells.append(f"{times[form] / base:.2f}")
        if costs:
            compiling, memory = in_fresh_process(name, "--child", form)
            cells += [f"{compiling:.1f}", f"{memory:,.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--times-only", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}")
    if arguments.child:
        return child(arguments.workloads[0], arguments.child, arguments.rounds)
    columns = ["Workload", "Contender", "ns per path and step", "Time over the first's"]
    columns += [] if arguments.times_only else ["Compile (s)", "Peak memory (MB)"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    failed = []
    for name in arguments.workloads or WORKLOADS:
        try:
            report(name, arguments.rounds, not arguments.times_only)
        except (
            subprocess.CalledProcessError
        ):  # It has said why. The others may still run.
            failed.append(name)
    if failed:
        raise SystemExit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

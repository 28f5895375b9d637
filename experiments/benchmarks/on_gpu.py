"""Everything that the first user with a GPU should run. Please report what it prints.

pip install -e ".[cuda,test,benchmarks]" && python experiments/benchmarks/on_gpu.py
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
CONFORMANCE = [
    "-m",
    "pytest",
    "-q",
    "-n",
    "0",
    "-m",
    "not exhaustive",
    "tests/rules/test_rules.py",
]
BENCHMARK = ["experiments/benchmarks/run.py", "--rounds", "3", "--times-only"]
STEPS = [
    ("auto", ["-m", "filtrax", "check"]),
    ("auto", CONFORMANCE),
    (
        "kernel",
        [*CONFORMANCE, "-k", "gradient and not (Grid or Ensemble or Particle)"],
    ),
    ("auto", BENCHMARK),
    ("kernel", BENCHMARK),
]


def main() -> int:
    failures = 0
    for engine, arguments in STEPS:
        print(f"\n== FILTRAX_ENGINE={engine} python {' '.join(arguments)}", flush=True)
        # Several processes share the device, so none may take all its memory.
        settings = {"FILTRAX_ENGINE": engine, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        failures += bool(
            subprocess.call(
                [sys.executable, *arguments], cwd=ROOT, env=os.environ | settings
            )
        )
    return failures


if __name__ == "__main__":
    sys.exit(main())

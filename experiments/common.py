"""What the experiment scripts share: their options, figures and intervals."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


class Experiment:
    def __init__(self, description: str, parser: argparse.ArgumentParser | None = None):
        parser = parser or argparse.ArgumentParser()
        parser.description = description
        parser.add_argument(
            "--quick", action="store_true", help="few paths, to try it out"
        )
        parser.add_argument(
            "--out", type=Path, default=Path("results"), help="for figures"
        )
        self.options = parser.parse_args()
        self.quick: bool = self.options.quick

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def figure(self, rows: int = 1, columns: int = 1):
        figure = Figure(figsize=(5.5 * columns, 3.8 * rows), layout="constrained")
        return figure, np.ravel(figure.subplots(rows, columns))

    def save(self, figure: Figure, name: str) -> None:
        path = free_name(self.options.out, name, "png")
        figure.savefig(path, dpi=110)
        print(f"Wrote {path}")


def free_name(folder: Path, stem: str, suffix: str) -> Path:
    """Earlier results are kept: a name that is taken gains a number."""
    folder.mkdir(parents=True, exist_ok=True)
    names = itertools.chain([stem], (f"{stem}.{i}" for i in itertools.count(2)))
    return next(p for n in names if not (p := folder / f"{n}.{suffix}").exists())


def heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def interval(mean, stderr, form: str = ".4f") -> str:
    """With the half-width of the 95% interval."""
    return f"{float(mean):{form}} ± {1.96 * float(stderr):{form}}"


def at_times(study, times) -> None:
    for t in times:
        row = int(np.argmin(np.abs(study.ts - t)))
        cells = [
            f"{k} {interval(study[k].mse[row].sum(), study[k].total_stderr[row])}"
            for k in study
        ]
        cells += [f"{name} {curve[row]:.5f}" for name, curve in study.bounds.items()]
        print(f"t = {t:g}:", "; ".join(cells))

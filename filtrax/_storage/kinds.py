"""Each kind of thing that is stored, to and from a header and arrays."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.times import as_instants
from .._driver.feedback import Entrant
from .._study.bracket import Bracket
from .._study.content import ModelContent
from .._study.evidence import Evidence, Sharp
from .._study.performances import BUILT_IN
from .._study.scores import Performance, Score
from .._study.statistics import Averages
from .._study.study import Study
from .._study.sweep import SettingResult, Sweep
from .._verbs.live.arguments import PartialRow
from .._verbs.live.backlog import Reading
from .._verbs.live.online import Online, Origin, tabled
from .._verbs.live.states import completed
from .._verbs.live.stepper import Stepper
from .archive import damaged
from .migrations import with_clocks
from .trees import arrays_of, describe, filled, restore

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def of_filter(filter: Entrant) -> tuple[Header, Arrays]:
    return {"structure": describe(filter)}, arrays_of(filter)


def to_filter(like: Entrant, header: Header, arrays: Arrays, file: Path) -> Entrant:
    like = with_clocks(like, header["structure"])
    return restore(like, header["structure"], arrays, file)


def of_online(online: Online) -> tuple[Header, Arrays]:
    """With a lag, it is stored as it was before its backlog, which loading replays."""
    start, readings = online.rewound()
    header, arrays = _of_state(start)
    if readings:
        ts, ys, us = zip(*readings, strict=True)
        arrays["backlog_ts"] = np.concatenate([as_instants([t]) for t in ts])
        arrays["backlog_ys"], arrays["backlog_looked"] = tabled(online, ys)
        arrays |= {} if us[0] is None else {"backlog_us": np.stack(us)}
    return header | {"lag": online.lag}, arrays


def to_online(like: Entrant, header: Header, arrays: Arrays, file: Path) -> Online:
    ts = arrays.get("backlog_ts", ())
    ys = arrays.get("backlog_ys", ())
    if "backlog_looked" in arrays:
        ys = list(map(PartialRow, ys, arrays["backlog_looked"]))
    rows = zip(ts, ys, arrays.get("backlog_us", [None] * len(ts)), strict=True)
    start = _to_state(like, header, arrays, file)
    return start.replayed(header.get("lag"), [Reading(*row) for row in rows])


def _of_state(online: Online) -> tuple[Header, Arrays]:
    header, arrays = of_filter(online.filter)
    key, period, first, u = online.origin
    parts = {
        "key": None if key is None else jax.random.key_data(key),
        "period": period,
        "u": u,
        "times": None
        if first is None
        else np.concatenate([as_instants([t]) for t in (first, online.t)]),
    }
    arrays |= {name: np.asarray(x) for name, x in parts.items() if x is not None}
    return header, arrays | arrays_of({"state": online.state})


def _to_state(like: Entrant, header: Header, arrays: Arrays, file: Path) -> Online:
    filter = to_filter(like, header, arrays, file)
    u = arrays.get("u")
    key = arrays.get("key")
    period = arrays.get("period")
    fresh = Online(filter, key=key, period=None if period is None else float(period))  # type: ignore[arg-type]
    if "times" not in arrays:
        return fresh
    template = Stepper(filter, u, key=fresh.origin.key, period=fresh.origin.period).init()
    # The end of the carry depends on the precision, and `Online` makes up the difference.
    count = sum(path.startswith("['state'].carry[") for path in arrays)
    carry = tuple(arrays[f"['state'].carry[{i}]"] for i in range(count))
    pairs = zip(completed(carry, template.carry), template.carry, strict=True)  # type: ignore[arg-type]
    if any(a.shape != b.shape for a, b in pairs):
        raise damaged(file)
    if "['state'].probabilities" not in arrays:  # `Online` works them out.
        template = template._replace(probabilities=None)
    state = filled({"state": template._replace(carry=carry)}, arrays, file)["state"]
    first, t = arrays["times"]
    return Online.resumed(filter, Origin(*fresh.origin[:2], first, u), state, t)


def of_bracket(bracket: Bracket) -> tuple[Header, Arrays]:
    return {"paths": bracket.paths, "method": bracket.method}, arrays_of(bracket)


def _fields(kind: Any, arrays: Arrays, prefix: str) -> dict[str, Any]:
    """The arrays of a class. Those that may be `None` may be missing."""
    return {
        field.name: jnp.asarray(arrays[f"{prefix}.{field.name}"])
        for field in dataclasses.fields(kind)
        if not field.metadata.get("static")
        and (f"{prefix}.{field.name}" in arrays or not _is_optional(field))
    }


def _is_optional(field: dataclasses.Field) -> bool:
    return field.default is None or "nees" in field.name


def _group(kind: Any, arrays: Arrays, prefix: str) -> Any:
    """A named tuple of arrays, or `None` if it was not stored."""
    keys = [f"{prefix}.{name}" for name in kind._fields]
    return kind(*(jnp.asarray(arrays[k]) for k in keys)) if keys[0] in arrays else None


def to_bracket(header: Header, arrays: Arrays, prefix: str = "") -> Bracket:
    return Bracket(
        **_fields(Bracket, arrays, prefix),
        paths=header["paths"],
        method=header["method"],
        _evidence=_group(Evidence, arrays, f"{prefix}._evidence"),
        _content=_group(ModelContent, arrays, f"{prefix}._content"),
    )


def of_study(study: Study) -> tuple[Header, Arrays]:
    header = {
        k: getattr(study, k) for k in ("paths", "reference", "names", "bound_names")
    }
    header["labels"] = study._labels  # noqa: SLF001
    header["metrics"] = list(study[study.names[0]].metrics or ())
    if study.optimum is not None:
        header["optimum"] = of_bracket(study.optimum)[0]
    return header, arrays_of(study)


def to_study(header: Header, stored: Arrays) -> Study:
    arrays: dict[str, Any] = {k: jnp.asarray(x) for k, x in stored.items()}
    metrics = header["metrics"]

    def performance(i: int) -> Performance:
        fields = _fields(Performance, stored, f"._performances[{i}]")
        fields.setdefault("nees", None)
        fields.setdefault("mean_nees", None)
        scores = {
            name: Score(
                **_fields(Score, stored, f"._performances[{i}].metrics[{name!r}]")
            )
            for name in metrics
        }
        return Performance(**fields, metrics=scores or None)

    def by_metric(field: str) -> dict[str, Averages]:
        found = {
            k: _group(Averages, stored, f"{field}[{k!r}]") for k in (*BUILT_IN, *metrics)
        }
        return {name: x for name, x in found.items() if x is not None}

    def several(name: str, count: int) -> Any:
        return tuple(arrays[f"{name}[{i}]"] for i in range(count))

    bracketed = "optimum" in header
    return Study(
        ts=arrays[".ts"],
        paths=header["paths"],
        reference=header["reference"],
        names=tuple(header["names"]),
        bound_names=tuple(header["bound_names"]),
        _performances=tuple(map(performance, range(len(header["names"])))),
        _averages=by_metric("._averages"),
        _curves=by_metric("._curves"),
        _bounds=tuple(
            several(f"._bounds[{i}]", 2) for i in range(len(header["bound_names"]))
        ),
        optimum=to_bracket(header["optimum"], stored, ".optimum") if bracketed else None,
        _sharp=_group(Sharp, stored, "._sharp"),
        _labels=header.get("labels") and tuple(map(tuple, header["labels"])),
    )


def of_sweep(sweep: Sweep) -> tuple[Header, Arrays]:
    results = []
    arrays = {}
    for k, result in enumerate(sweep._results):  # noqa: SLF001
        header, own = (None, {}) if result.study is None else of_study(result.study)
        results.append(result._replace(study=header)._asdict())
        arrays |= {f"[{k}]{path}": x for path, x in own.items()}
    return {"results": results, "call": sweep._call}, arrays  # noqa: SLF001


def to_sweep(header: Header, arrays: Arrays) -> Sweep:
    results = []
    for k, result in enumerate(header["results"]):
        prefix = f"[{k}]"
        own = {
            p.removeprefix(prefix): x for p, x in arrays.items() if p.startswith(prefix)
        }
        study = result["study"] and to_study(result["study"], own)
        warnings = tuple(result["warnings"])
        results.append(SettingResult(result["labels"], study, result["error"], warnings))
    return Sweep(tuple(results), header["call"])

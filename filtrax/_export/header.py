"""The header: all that the firmware's author needs to know."""

from importlib.metadata import version

import numpy as np

from .._engine.c.printer import type_of
from .layout import Layout
from .names import comment, identifiers

_ABOUT = {
    "mean": "The estimate. It is for reading: to change it, call {name}_set.",
    "cov": "Its covariance, row by row. It too is for reading.",
    "t": "The time of the last row. After init it is 0, and may be set.",
    "result": "What the last step returned.",
    "rows": "How many steps have been taken.",
    "log_likelihood": "Of all the readings so far.",
    "innovation": "The last reading less its prediction, or 0 where it was missing.",
    "nis": "The normalised innovation squared.",
    "rejected": "1 for each of the last readings that the gate left out.",
    "probabilities": "Of each model of the bank, or each mode of the signal.",
    "u": "The input that the policy chose, to apply until the next row. If another was "
    "applied, write that here.",
}


def header(layout: Layout) -> str:
    name = layout.name
    macro = name.upper()
    title = (
        f"{name}: the filter {type(layout.stepper.filter).__name__}, written by filtrax."
    )
    advice = (
        f"Compile {name}.c as C99 and link with -lm. All that a track needs is in its "
        "state, so threads may step different states at once."
    )
    parts = [
        comment(title),
        comment(advice),
        "",
        f"#ifndef {macro}_H_INCLUDED\n#define {macro}_H_INCLUDED\n",
        "#include <stdint.h>\n",
        '#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *_macros(layout),
        f"\ntypedef {type_of(layout.dtype)} {name}_real;\n",
        _results(layout),
        *_structs(layout),
        *_functions(layout),
        "#ifdef __cplusplus\n}\n#endif\n",
        "#endif\n",
    ]
    return "\n".join(parts)


def _macros(layout: Layout) -> list[str]:
    stepper = layout.stepper
    model = stepper.filter.model
    members = layout.members
    covariance = "full" if members["cov"].ndim == 2 else "diagonal"
    rows: list[tuple[str, object, str]] = [
        ("VERSION", f'"{version("filtrax")}"', "The version of filtrax that wrote this."),
        (
            "DIGEST",
            f'"{layout.digest}"',
            "A digest of the model and the filter. It changes with any of their numbers.",
        ),
        (
            "STACK_BYTES",
            layout.stack_bytes,
            "The stack that is enough for any one call, with the math library's. An "
            "optimising compiler needs far less, as its -fstack-usage shows, but arrays "
            f"take up to {layout.array_bytes} bytes.",
        ),
        ("STATES", model.size, "Entries of mean."),
        (
            "ERRORS",
            model.dimension,
            "Rows of cov. A rotation has four entries (w, x, y, z), and three errors: a "
            "rotation vector in the body's frame. Angles are in radians.",
        ),
        ("READINGS", stepper.readings, "Entries of y."),
        ("INPUTS", layout.inputs, "Entries of u, row by row."),
        (
            "CONTROLS",
            members["u"].size if "u" in members else 0,
            "Entries of the state's u, if a policy makes the input.",
        ),
        (
            "HAS_COV",
            int(layout.firmware.start.cov is not None),
            f"Whether cov holds a {covariance} covariance. If not, it is NaN.",
        ),
    ]
    names = model.names or ()
    labels = identifiers(name.upper() for name in names)
    for i, (name, label) in enumerate(zip(names, labels, strict=True)):
        rows.append((f"STATE_{label}", i, f"The place in mean of {name}."))
    for label, columns in layout.sensors.items():
        count = columns.stop - columns.start
        rows.append((f"READINGS_{label}", count, f"Entries of y for {label} alone."))
    macro = layout.name.upper()
    labels = identifiers(label.upper() for label, _, _ in rows)
    return [
        f"{comment(text)}\n#define {macro}_{label} {value}"
        for label, (_, value, text) in zip(labels, rows, strict=True)
    ]


def _results(layout: Layout) -> str:
    rows = [(x.name, int(x), x.advice[0].upper() + x.advice[1:]) for x in layout.results]
    refusal = (
        "The call was refused, and changed nothing. A pointer that is needed was NULL, an "
        "input that moves the state was not finite, or a mean or covariance was not valid."
    )
    rows.append(("BAD_ARGUMENT", -1, refusal))
    macro = layout.name.upper()
    lines = (f"{comment(text, '    ')}\n    {macro}_{k} = {x}" for k, x, text in rows)
    return "enum {\n" + ",\n".join(lines) + "\n};\n"


def _member(layout: Layout, key: str, value: np.ndarray, about: str | None) -> str:
    kind = f"{layout.name}_real" if value.dtype == layout.dtype else type_of(value.dtype)
    line = f"    {kind} {key}{f'[{max(value.size, 1)}]' if value.ndim else ''};"
    return line if about is None else f"{comment(about, '    ')}\n{line}"


def _structs(layout: Layout) -> list[str]:
    name = layout.name
    lines = []
    tunables = layout.firmware.tunables
    if tunables:
        lines += ["typedef struct {"]
        lines += [_member(layout, x.name, x.value, x.about) for x in tunables]
        lines += [f"}} {name}_parameters;\n"]
    lines += ["typedef struct {"]
    for key, value in layout.members.items():
        about = _ABOUT[key].format(name=name) if key in _ABOUT else None
        lines.append(_member(layout, key, value, about))
    lines.append(comment("A bit is set for good once its warning applies.", "    "))
    for text, bit in sorted(layout.cautions.items(), key=lambda item: item[1]):
        lines.append(comment(f"Bit {bit}: {text}", "    "))
    lines.append("    uint32_t warnings;")
    if tunables:
        about = f"These may be changed between any two calls. {name}_init sets them back."
        lines += [comment(about, "    "), f"    {name}_parameters parameters;"]
    return [*lines, f"}} {name}_state;\n"]


def _functions(layout: Layout) -> list[str]:
    name = layout.name
    reads_increments = layout.stepper.filter.model.sensor.reads_increments
    reading = "an increment over dt" if reads_increments else "a sample"
    about = {
        "init": "Start from the prior.",
        "set": "Go on from this mean and covariance (row by row), also after a failure. "
        "The time, the parameters and the input that is held stay. NULL keeps the state's "
        "own mean or cov. Returns 0, or a failure that changed nothing.",
        "step": f"Move on by dt, and take the reading y, which is {reading}. The first row "
        "has dt = 0. A missing entry of y is NaN, and y is NULL if no sensor was asked. u "
        "is this row's input, or NULL if the filter takes none. The sensor sees it now, "
        "and the signal holds it over the next step. Returns 0, or a failure. After a "
        f"failure the mean is NaN until {name}_init or {name}_set is called.",
        "try_step": f"As {name}_step, but a failure leaves the state as it was. No time "
        "has then passed for it, so add this dt to the next, or step again with y = NULL.",
        "selftest": "Take stored steps on a state of its own. Returns 0 if they give what "
        "they gave in Python, and otherwise the number, from 1, of the first that does not.",
    }
    for label in layout.sensors:
        about[f"update_{label}"] = f"As {name}_step, with only the readings of {label}."
    return [
        f"{comment(text)}\n{layout.signature(function)};\n"
        for function, text in about.items()
    ]

"""The header and the source around a compiled step."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks.errors import Result
from .._engine.c.printer import initialiser, literal, type_of
from .._model.names import distinct
from .._verbs.live.stepper import Stepper

_KEYWORDS = """alignas alignof and asm auto bool break case catch char class const constexpr
    continue default delete do double else enum explicit export extern false float for
    friend goto if inline int long mutable namespace new not nullptr operator or private
    protected public register restrict return short signed sizeof static struct switch
    template this throw true try typedef typename union unsigned using virtual void
    volatile while xor""".split()
_HEADERS = """assert complex ctype errno features fenv inttypes limits locale math setjmp
    signal stdarg stdbool stddef stdint stdio stdlib string strings time wchar""".split()
_ABOUT = {
    "mean": "The estimate.",
    "cov": "Its covariance, row by row. Writing to it changes nothing.",
    "t": "The time of the last row. After init it is 0, and may be set.",
    "result": "What the last step returned.",
    "rows": "How many steps have been taken.",
    "log_likelihood": "Of all the readings so far.",
    "innovation": "The last reading less its prediction, or 0 where it was missing.",
    "nis": "The normalised innovation squared.",
    "rejected": "1 for each of the last readings that the gate left out.",
    "u": "The input that the policy chose, to apply until the next row. If another was "
    "applied, write that here.",
}


class Layout(NamedTuple):
    name: str
    stepper: Stepper
    members: dict[str, np.ndarray]  # As they are at the start.
    cautions: dict[str, int]  # The bit of each.


def check_name(name: object) -> None:
    valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    if not valid or name in _KEYWORDS:
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits and underscores, "
            f"and no keyword; got {name!r}."
        )
    if valid[0].lower() in _HEADERS:
        raise ValueError(f"{name}.h would hide a standard header. Choose another name.")


def _comment(text: str, indent: str = "") -> str:
    """Nothing is left that could end it, open another, or join two lines."""
    plain = re.sub(r"""[^A-Za-z0-9 _.,:;()=+'"\[\]-]""", " ", text)
    lines = textwrap.wrap(plain, 84 - len(indent))
    return f"{indent}/* " + f"\n{indent}   ".join(lines) + " */"


def _member(layout: Layout, key: str, value: np.ndarray) -> str:
    real = value.dtype == layout.members["mean"].dtype
    kind = f"{layout.name}_real" if real else type_of(value.dtype)
    line = f"    {kind} {key}{f'[{max(value.size, 1)}]' if value.ndim else ''};"
    return f"{_comment(_ABOUT[key], '    ')}\n{line}" if key in _ABOUT else line


def _all_members(layout: Layout) -> dict[str, np.ndarray]:
    mean = layout.members["mean"]
    d = layout.stepper.filter.model.dimension
    return {"mean": mean, "cov": np.full((d, d), np.nan, mean.dtype)} | layout.members


def _places(macro: str, names: Sequence[str]) -> list[str]:
    """A macro for each named state. Its name is reduced to what C allows."""
    plain = (re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_") for name in names)
    labels = distinct(label or str(i) for i, label in enumerate(plain))
    return [
        f"{_comment(f'The place in mean of {name}.')}\n#define {macro}_STATE_{label} {i}"
        for i, (name, label) in enumerate(zip(names, labels, strict=True))
    ]


def header(layout: Layout) -> str:
    name = layout.name
    macro = layout.name.upper()
    stepper = layout.stepper
    model = stepper.filter.model
    members = _all_members(layout)
    reading = "an increment over dt" if model.sensor.reads_increments else "a sample"
    covariance = "full" if members["cov"].ndim == 2 else "diagonal"
    sizes = {
        "STATES": (model.size, "Entries of mean."),
        "ERRORS": (
            model.dimension,
            "Rows of cov. A rotation has four entries (w, x, y, z), and three errors: a "
            "rotation vector in the body's frame. Angles are in radians.",
        ),
        "READINGS": (stepper.readings, "Entries of y."),
        "INPUTS": (
            0 if stepper.u is None else stepper.u.size,
            "Entries of u, row by row.",
        ),
        "CONTROLS": (
            members["u"].size if "u" in members else 0,
            "Entries of the state's u, if a policy makes the input.",
        ),
        "HAS_COV": (
            int("cov" in layout.members),
            f"Whether cov holds a {covariance} covariance. If not, it is NaN.",
        ),
    }
    defines = [
        f"{_comment(text)}\n#define {macro}_{k} {x}" for k, (x, text) in sizes.items()
    ]
    results = [
        f"{_comment(x.advice[0].upper() + x.advice[1:], '    ')}\n    {macro}_{x.name} = {int(x)}"
        for x in Result
    ]
    cautions = [
        _comment(f"Bit {bit}: {text}", "    ")
        for text, bit in sorted(layout.cautions.items(), key=lambda item: item[1])
    ]
    fields = [_member(layout, *item) for item in members.items()]
    fields += [
        _comment("A bit is set for good once its warning applies.", "    "),
        *cautions,
    ]
    step = _comment(
        f"Move on by dt, and take the reading y, which is {reading}. The first row has dt = "
        "0. A missing entry of y is NaN, and y is NULL if all are missing. u is this row's "
        "input, or NULL if there are none. The sensor sees it now, and the signal holds it "
        "over the next step. Returns 0, or a failure. After a failure the mean is NaN until "
        f"{name}_init is called again."
    )
    newline = "\n"
    return f"""\
{_comment(f"{name}: the filter {type(stepper.filter).__name__}, written by filtrax.")}
{_comment(f"Compile {name}.c as C99 and link with -lm. All that a track needs is in its state, so threads may step different states at once.")}

#ifndef {macro}_H_INCLUDED
#define {macro}_H_INCLUDED

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{newline.join(defines + _places(macro, model.names or ()))}

typedef {type_of(members["mean"].dtype)} {name}_real;

enum {{
{f",{newline}".join(results)}
}};

typedef struct {{
{newline.join(fields)}
    uint32_t warnings;
}} {name}_state;

/* Start from the prior. */
void {name}_init({name}_state *s);

{step}
int {name}_step({name}_state *s, {name}_real dt, const {name}_real *y, const {name}_real *u);

#ifdef __cplusplus
}}
#endif

#endif
"""  # noqa: E501


def source(layout: Layout, body: list[str]) -> str:
    name = layout.name
    newline = "\n"
    start = [
        initialiser(x if x.size else np.zeros(1, x.dtype), "        ")
        if x.ndim
        else literal(x[()])  # type: ignore
        for x in _all_members(layout).values()
    ]
    gaps = np.full(layout.stepper.readings, np.nan, layout.members["mean"].dtype)
    return f"""\
/* Written by filtrax. See {name}.h. */

#include "{name}.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks missing readings and failures. Compile this file without fast math."
#endif

void {name}_init({name}_state *s)
{{
    static const {name}_state start = {{
        {f",{newline}        ".join(start)},
        0
    }};
    *s = start;
}}

int {name}_step({name}_state *s, {name}_real dt, const {name}_real *y, const {name}_real *u)
{{
    static const {name}_real missing[] = {initialiser(gaps, "    ")};
    {name}_state next = *s;
    uint32_t cautions = 0;
    if (!y) y = missing;
    (void)u;
{newline.join(f"    {line}" for line in body)}
    next.warnings |= cautions;
    *s = next;
    return (int)next.result;
}}
"""

"""The source: the public functions, which check their arguments, around the compiled ones."""

import numpy as np

from .._engine import CBody
from .._engine.c.printer import initialiser, literal
from .layout import Layout


def source(layout: Layout) -> str:
    name = layout.name
    head = f"""\
/* Written by filtrax. See {name}.h. */

#include "{name}.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN marks missing readings and failures. Compile this file without fast math."
#endif
"""
    parts = [head, _init(layout), _set(layout), _advance(layout), _steps(layout)]
    parts += [_update(layout, label, at) for label, at in layout.sensors.items()]
    return "\n".join([*parts, _selftest(layout)])


def _constant(value: np.ndarray, indent: str = "        ") -> str:
    if not value.ndim:
        return literal(value[()])  # type: ignore[arg-type]
    return initialiser(value if value.size else np.zeros(1, value.dtype), indent)


def _indented(body: CBody) -> str:
    return "\n".join(f"    {line}" for line in body.lines)


def _init(layout: Layout) -> str:
    values = [*map(_constant, layout.members.values()), "0"]
    if tunables := layout.firmware.tunables:
        values.append("{" + ", ".join(_constant(x.value) for x in tunables) + "}")
    start = ",\n        ".join(values)
    return f"""\
{layout.signature("init")}
{{
    static const {layout.name}_state start = {{
        {start}
    }};
    if (s) *s = start;
}}
"""


def _set(layout: Layout) -> str:
    name = layout.name
    refused = f"{name.upper()}_BAD_ARGUMENT"
    return f"""\
static int restart(const {name}_state *s, {name}_state *next, const {name}_real *mean, const {name}_real *cov)
{{
    uint8_t is_valid = 0;
    (void)s;
    (void)cov;
{_indented(layout.set)}
    return is_valid;
}}

{layout.signature("set")}
{{
    if (!s) return {refused};
    {name}_state next = *s;
    if (!restart(s, &next, mean ? mean : s->mean, cov ? cov : s->cov)) return {refused};
    *s = next;
    return 0;
}}
"""  # noqa: E501


def _advance(layout: Layout) -> str:
    name = layout.name
    refused = f"{name.upper()}_BAD_ARGUMENT"
    checks = ["!u"] if layout.inputs else []
    checks += [f"!isfinite(u[{entry}])" for entry in layout.rehearsal.held]
    refusal = f"    if ({' || '.join(checks)}) return {refused};\n" if checks else ""
    return f"""\
/* The one step. The entries from first to before last were asked for, and y holds them. */
static int advance({name}_state *state, {name}_real dt, const {name}_real *given, int first, int last,
                   const {name}_real *u, int keeps_failure)
{{
    if (!state) return {refused};
{refusal}\
    const {name}_state *const s = state;
    {name}_state following = *s;
    {name}_state *const next = &following;
    {name}_real y[{name.upper()}_READINGS];
    uint8_t looks[{name.upper()}_READINGS];
    uint32_t cautions = 0;
    for (int k = 0; k < {name.upper()}_READINGS; k++) {{
        looks[k] = given && first <= k && k < last;
        y[k] = looks[k] ? given[k - first] : ({name}_real)NAN;
    }}
    (void)y;
    (void)u;
{_indented(layout.step)}
    following.warnings |= cautions;
    if (keeps_failure || !following.result) *state = following;
    return (int)following.result;
}}
"""  # noqa: E501


def _calling(layout: Layout, function: str, columns: slice, keeps_failure: bool) -> str:
    arguments = f"s, dt, y, {columns.start}, {columns.stop}, u, {int(keeps_failure)}"
    return f"{layout.signature(function)}\n{{\n    return advance({arguments});\n}}\n"


def _steps(layout: Layout) -> str:
    whole = slice(0, layout.stepper.readings)
    step = _calling(layout, "step", whole, keeps_failure=True)
    return f"{step}\n{_calling(layout, 'try_step', whole, keeps_failure=False)}"


def _update(layout: Layout, label: str, columns: slice) -> str:
    return _calling(layout, f"update_{label}", columns, keeps_failure=True)


def _selftest(layout: Layout) -> str:
    name = layout.name
    macro = name.upper()
    rehearsal = layout.rehearsal
    steps, checked = rehearsal.values.shape
    u = np.zeros(1, layout.dtype) if rehearsal.u is None else rehearsal.u.ravel()
    is_silent = np.isnan(rehearsal.ys).all(axis=1)
    tables = {
        f"{name}_real dts": rehearsal.dts,
        f"{name}_real ys": rehearsal.ys,
        f"{name}_real u": u,
        "uint8_t is_silent": is_silent,
        "int32_t results": np.array(rehearsal.results, np.int32),
        f"{name}_real values": rehearsal.values,
        f"{name}_real tolerances": rehearsal.tolerances,
    }
    declared = "\n".join(
        f"    static const {key}[] = {_constant(x, '    ')};" for key, x in tables.items()
    )
    stride = f"({macro}_ERRORS + 1)" if layout.members["cov"].ndim == 2 else "1"
    return f"""\
{layout.signature("selftest")}
{{
{declared}
    {name}_state s;
    {name}_init(&s);
    for (int k = 0; k < {steps}; k++) {{
        const {name}_real *y = is_silent[k] ? NULL : ys + k * {macro}_READINGS;
        if ({name}_step(&s, dts[k], y, u) != results[k]) return k + 1;
        for (int i = 0; i < {checked} && !results[k]; i++) {{
            const int error = i - {macro}_STATES;
            const {name}_real found = error < 0 ? s.mean[i] : s.cov[error * {stride}];
            const {name}_real right = values[k * {checked} + i];
            const {name}_real tolerance = tolerances[k * {checked} + i];
            if (!(right - tolerance <= found && found <= right + tolerance)) return k + 1;
        }}
    }}
    return 0;
}}
"""

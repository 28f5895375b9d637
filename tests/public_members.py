"""Every public name, and every member of a public class. Run this to rewrite the list."""

import inspect
from pathlib import Path

import filtrax as fx

LIST = Path(__file__).with_suffix(".txt")


def exported(module, prefix=""):
    for name in module.__all__:
        item = getattr(module, name)
        yield prefix + name, item
        if inspect.ismodule(item):
            yield from exported(item, f"{prefix}{name}.")


def _members(kind):
    """Fields, methods and properties, without those that another package gave it."""
    ours = (base for base in kind.__mro__ if base.__module__.startswith("filtrax"))
    return {
        name
        for base in ours
        for name in (*vars(base), *inspect.get_annotations(base))
        if not name.startswith("_")
    }


def found():
    """An inherited member is listed once, under the public class that first has it."""
    items = dict(exported(fx))
    classes = {name: x for name, x in items.items() if inspect.isclass(x)}
    lines = list(items)
    for name, kind in classes.items():
        bases = (base for base in kind.__mro__[1:] if base in classes.values())
        own = _members(kind).difference(*map(_members, bases))
        lines += [f"{name}.{member}" for member in own]
    return sorted(lines)


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in found()))

"""The command line: `filtrax list`, `compare`, `tune`, `run`, `export`, `check` and `cache`."""

import argparse
import sys
from collections.abc import Sequence

from ._checks.errors import NumericalError
from ._command import cache, check, shipping, studies


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "filtrax", description="Compare, tune, run and export filters."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    studies.add_to(commands)
    shipping.add_to(commands)
    check.add_to(commands)
    cache.add_to(commands)
    arguments = parser.parse_args(argv)
    try:
        arguments.act(arguments)
    except (ValueError, TypeError, OSError, NumericalError) as error:
        print(f"filtrax: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

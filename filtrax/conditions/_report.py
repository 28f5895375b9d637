"""Conditions, and the conclusions that rest on them."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._display.tables import Tabular, TextTable

if TYPE_CHECKING:
    import pandas

_WORDS = {True: "yes", False: "NO", None: "unclear"}


@dataclasses.dataclass(frozen=True)
class Condition:
    """One condition. `holds` is `None` if the evidence is unclear; `value` is a scalar."""

    holds: bool | None
    value: float
    detail: str


def all_of(verdicts: Iterable[bool | None]) -> bool | None:
    seen = set(verdicts)
    if False in seen:
        return False
    return None if None in seen else True


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Tabular):
    """It prints as a table. `report[name]` is a `Condition`, with a value of shape ().

    Attributes:
        conditions: By name.
        conclusions: By name, whether all the conditions behind it were met. The
            conditions are sufficient: a conclusion may be true without them.
    """

    conditions: dict[str, Condition]
    conclusions: dict[str, bool | None]

    def __getitem__(self, name: str) -> Condition:
        return self.conditions[name]

    @property
    def flagged(self) -> list[str]:
        """The names of the conditions that fail."""
        return [name for name, c in self.conditions.items() if c.holds is False]

    def _table(self) -> TextTable:
        rows = [[k, _WORDS[c.holds], c.detail] for k, c in self.conditions.items()]
        rows += [[f"=> {k}", _WORDS[v], ""] for k, v in self.conclusions.items()]
        return TextTable(["condition", "met", "evidence"], rows)

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each condition, (conditions, 3)."""
        import pandas

        rows = {name: dataclasses.asdict(x) for name, x in self.conditions.items()}
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("condition")

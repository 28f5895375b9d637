"""Rules of plain code that ruff has no check for."""

import ast
import collections
from pathlib import Path

import pytest

import filtrax as fx
from tests import public_members

PACKAGE = Path(__file__).parents[1] / "filtrax"


@pytest.fixture(scope="module")
def nodes():
    return [
        (path.relative_to(PACKAGE).as_posix(), node)
        for path in sorted(PACKAGE.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]


def packs_assignments(node):
    """Whether it is like `a, b = f(), g()`. A swap cannot be written as two lines."""
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple):
        return False
    target = node.targets[0]
    if not isinstance(target, ast.Tuple):
        return False
    assigned = set()
    for name, value in zip(target.elts, node.value.elts, strict=False):
        if assigned & {ast.unparse(x) for x in ast.walk(value)}:
            return False
        assigned.add(ast.unparse(name))
    return True


@pytest.mark.parametrize(
    ("line", "packs"),
    [("a, b = f(), g()", True), ("a, b = b, a + b", False), ("a, b = f()", False)],
)
def test_packed_assignments_are_told_from_swaps(line, packs):
    assert packs_assignments(ast.parse(line).body[0]) == packs


def test_one_assignment_to_a_line(nodes):
    assert [f"{path}:{x.lineno}" for path, x in nodes if packs_assignments(x)] == []


def test_no_two_classes_share_a_name(nodes):
    places = collections.defaultdict(list)
    for path, node in nodes:
        if isinstance(node, ast.ClassDef):
            places[node.name].append(path)
    # A public class may repeat a name in another module, as `gains.Learned` does.
    public = collections.Counter(
        name.rpartition(".")[2] for name, _ in public_members.exported(fx)
    )
    shared = {k: paths for k, paths in places.items() if len(paths) > max(1, public[k])}
    assert shared == {}

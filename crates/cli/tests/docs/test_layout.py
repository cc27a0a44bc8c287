"""Imports between the top-level modules of a crate run one way, as docs/architecture.md says."""

import graphlib
import re
from pathlib import Path

import pytest

CRATES = Path(__file__).resolve().parents[3]


def imports(crate):
    """For each top-level module, the others that it names."""
    source = CRATES / crate / "src"
    graph = {path.stem: set() for path in source.iterdir() if path.stem not in ("lib", "main")}
    for path in source.rglob("*.rs"):
        parts = [part for part in path.relative_to(source).with_suffix("").parts if part != "mod"]
        code = re.sub(r"//.*", "", path.read_text()).split("#[cfg(test)]\nmod tests {")[0]
        root = rf"(?:crate::|(?<!super::)(?:super::){{{len(parts)}}})"
        for listed, single in re.findall(root + r"(?:\{([^;]*)\}|(\w+))", code):
            names = {single, *re.findall(r"(?:^|,)\s*(\w+)", re.sub(r"\{[^{}]*\}", "", listed))}
            graph.get(parts[0], set()).update(names & graph.keys() - {parts[0]})
    return graph


@pytest.mark.parametrize("crate", ["aggregate", "cli", "cuda", "run"])
def test_no_modules_import_each_other_in_a_circle(crate):
    graph = imports(crate)
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_each_module_of_credit_imports_only_those_before_it():
    order = re.findall(r"^(?:pub )?mod (\w+);", (CRATES / "credit/src/lib.rs").read_text(), re.MULTILINE)
    graph = imports("credit")
    assert set(order) == graph.keys() and len(order) <= 10 and "book" in graph["solver"]
    for place, module in enumerate(order):
        assert graph[module] <= set(order[:place]), module

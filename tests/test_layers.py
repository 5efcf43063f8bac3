"""Imports go one way, in the order of the table in docs/developers/architecture.md, and never in a circle."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "vbglmm").rglob("*.py"))
}


def imports(source, package):
    """The dotted names that some source imports, wherever in it and however they are spelt."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield from (resolve_name(name.value, package) for name in node.args[:1] if isinstance(name, ast.Constant))


def our_modules(names):
    """The modules of ours that hold some dotted names."""
    return {name if name in PATHS else name.rpartition(".")[0] for name in names if name.split(".")[0] == "vbglmm"}


IMPORTS = {
    module: set(imports(path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(ROOT).parts)))
    for module, path in PATHS.items()
}
GRAPH = {module: our_modules(names) for module, names in IMPORTS.items()}


@pytest.mark.parametrize(
    "source",
    [
        "import vbglmm.errors",
        "import os, vbglmm.errors as errors",
        "from vbglmm import errors",
        "from vbglmm.errors import *",
        "from .. import errors",
        "from ..errors import warn",
        "def late():\n    from vbglmm.errors import warn",
        "if TYPE_CHECKING:\n    from vbglmm.errors import DataError",
        "importlib.import_module('vbglmm.errors')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert our_modules(imports(source, "vbglmm.model")) == {"vbglmm.errors"}


def test_each_part_imports_only_from_those_above_it():
    page = (ROOT / "docs" / "developers" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    order = [*(name for row in rows for name in re.findall(r"`(\w+)", row)), "vbglmm"]
    rank = {module: order.index(module.split(".")[:2][-1]) for module in PATHS}
    assert [(module, used) for module in GRAPH for used in GRAPH[module] if rank[used] > rank[module]] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for annotations count too."""
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(PATHS)


def test_numba_is_extended_and_cached_only_in_jit():
    """A kernel's fingerprint covers extensions only there, and Numba's own cache would go stale."""
    outside = [module for module in PATHS if not module.startswith("vbglmm._jit")]
    assert [module for module in outside if any(name.split(".")[0] == "numba" for name in IMPORTS[module])] == []

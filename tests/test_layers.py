"""Imports go one way, in the order of the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_each_part_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    backward = []
    for path in (ROOT / "vbglmm").rglob("*.py"):
        part = path.relative_to(ROOT / "vbglmm").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if part != "__init__" else ():
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("vbglmm.")
            if is_ours and order.index(node.module.split(".")[1]) > order.index(part):
                backward.append((path.name, node.module))
    assert backward == []

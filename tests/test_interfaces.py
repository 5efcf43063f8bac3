"""The parts that hide a choice keep it hidden."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "vbglmm"
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def found(expression, *allowed):
    """Each match outside the allowed files and folders."""
    outside = (name for name in SOURCES if not name.startswith(allowed))
    return [(name, match[0]) for name in outside for match in re.finditer(expression, SOURCES[name])]


def test_only_linalg_knows_how_a_factorization_is_held():
    modules = r"vbglmm\.linalg\.direct(\.| import )(cholesky|cholmod|blocks)\b"
    assert found(rf"{modules}|factorizations?(\[\w+\])?\.values", "linalg/") == []


def test_only_linalg_and_the_sweep_know_where_a_pattern_keeps_its_entries():
    """`hybrid` and the sampler take sparse matrices of their own, which have no pattern, to the same kernels."""
    layout = r"pattern\.(indptr|indices|tail|\w*positions\w*)\b|linalg\.direct(\.| import )kernels"
    assert found(layout, "linalg/", "inference/sweep/", "hybrid/roots.py", "sampler/") == []
    assert found(layout, "linalg/", "hybrid/roots.py") != []

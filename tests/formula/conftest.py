import numpy as np
import pandas as pd
import pytest

from vbglmm.formula import build_design


@pytest.fixture
def data():
    """120 rows in 12 groups, with every cell of f by h filled."""
    generator, rows = np.random.default_rng(0), np.arange(120)
    return pd.DataFrame(
        {
            "y": generator.normal(5, 1, 120),
            "x": generator.normal(size=120),
            "z": generator.uniform(1, 3, 120),
            "k": generator.integers(1, 9, 120),
            "n": 10 + rows % 4,
            "hit": generator.integers(0, 2, 120),
            "f": np.array(["a", "b", "c"])[rows % 3],
            "h": np.array(["u", "v"])[rows % 2],
            "g": rows // 10,
            "s": rows % 5,
        }
    )


@pytest.fixture
def build(data):
    def build(formula, table=None, family="gaussian", **options):
        return build_design(formula, data if table is None else table, family=family, **options)

    return build


@pytest.fixture
def assert_same():
    def assert_same(first, second, tolerance=1e-12):
        assert first.specification.fixed_names == second.specification.fixed_names
        for name in ("X", "Z"):
            ours, theirs = (getattr(design, name).toarray() for design in (first, second))
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
        for name in ("y", "trials", "weights", "offset"):
            ours, theirs = getattr(first, name), getattr(second, name)
            assert (ours is None) == (theirs is None)
            if ours is not None:
                np.testing.assert_allclose(ours, theirs, rtol=tolerance)

    return assert_same

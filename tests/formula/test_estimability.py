import json

import numpy as np
import pytest

from vbglmm.errors import VbglmmWarning
from vbglmm.formula import ESTIMABLE, Specification

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def estimable(departure):
    return np.abs(departure.toarray()).max(axis=1) <= ESTIMABLE


def saved(specification, *, null_space):
    state, arrays = specification.to_state()
    if not null_space:
        del state["fixed"]["null_space"]
    return Specification.from_state(json.loads(json.dumps(state)), arrays)


@pytest.mark.parametrize("terms", ["f * h", "0 + f:h", "C(f, Sum) * C(h, Sum)", "f * h * x", "f:h:poly(x, 2)"])
@pytest.mark.parametrize("cell", [("a", "u"), ("c", "v")])
def test_only_the_empty_cell_is_not_estimable(build, data, terms, cell):
    filled = (data.f != cell[0]) | (data.h != cell[1])
    specification = build(f"y ~ {terms}", data[filled]).specification
    for each in specification, saved(specification, null_space=True):
        np.testing.assert_array_equal(estimable(each.replay(data).departure), filled)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 2e3), (1, 1e9)])
def test_an_alias_is_followed_in_any_units(build, data, unit, origin):
    def table(x, shift=0.0):
        return data.assign(x=unit * x + origin, v=unit * (3 * x - data.z + shift))

    specification = build("y ~ x + z + v", table(data.x)).specification
    assert estimable(specification.replay(table(4 * data.x + 2)).departure).all()
    off = specification.replay(table(data.x, 0.01)).departure
    assert not estimable(off).any()
    assert np.ptp(off.toarray()) <= ESTIMABLE  # but a difference of two such rows is estimable


def test_a_constant_covariate_is_estimable_only_at_its_value(build, data):
    specification = build("y ~ x + v", data.assign(v=2020)).specification
    assert estimable(specification.replay({"x": [9, 0], "v": [2020, 2021]}).departure).tolist() == [True, False]


def test_a_column_dropped_before_a_bar_matters_only_with_groups(build, data):
    specification = build("y ~ x + v + (x + k | g)", data.assign(k=2 * data.x, v=data.z)).specification
    new = {"x": [1, 1], "k": [2, 3], "v": [0, 0], "g": [0, 0]}
    assert estimable(specification.replay(new).departure).tolist() == [True, False]
    population = specification.replay(new, groups=False)
    assert population.departure is None
    assert estimable(population.groupings[0].departure).tolist() == [True, False]


def test_an_old_file_recovers_the_null_space_from_its_rows_or_warns(build, data):
    filled = (data.f != "a") | (data.h != "u")
    design = build("y ~ f * h", data[filled])
    old = saved(design.specification, null_space=False)
    np.testing.assert_array_equal(estimable(old.with_null_spaces(design.source).replay(data).departure), filled)
    with pytest.warns(VbglmmWarning, match="Fit the model again"):
        assert old.replay(data).departure is None

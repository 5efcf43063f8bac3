import json
import pickle

import numpy as np
import pandas as pd
import pytest

from vbglmm.errors import DataError, VbglmmError, VbglmmWarning
from vbglmm.formula import Specification
from vbglmm.formula.build import learn_specification
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.parse.binding import resolve

RICH = (
    "h ~ poly(x, 2) * C(f, contr.sum) + ns(z, 3) + bs(y, 5) + I(k > median(k)) + offset(scale(n)) + (scale(x) || g/s)"
)


def test_any_rows_get_the_values_that_they_had(build, data):
    design = build(RICH, family="binomial")
    for rows in [5], [90, 3, 3, 41], []:
        new = design.specification.replay(data.drop(columns="h").iloc[rows])
        assert new.y is None
        assert list(new.index) == rows
        np.testing.assert_allclose(new.X.toarray(), design.X.toarray()[rows])
        np.testing.assert_allclose(new.Z.toarray(), design.Z.toarray()[rows])
        np.testing.assert_allclose(new.offset, design.offset[rows])


def test_labels_match_in_any_encoding(build, data):
    table = data.assign(hit=data.hit.astype(bool), dose=(data.s / 10).astype("float32"))
    design = build("y ~ k + hit + factor(dose) + f + (1 | g)", table)
    reversed_levels = pd.Categorical(data.f, ["c", "b", "a"])
    for group in data.g.astype(str), data.g.astype(float), data.g.astype("category"):
        new = design.specification.replay(
            data.assign(g=group, dose=data.s / 10, f=reversed_levels, k=data.k.astype("category"))
        )
        assert (new.X != design.X).nnz == (new.Z != design.Z).nnz == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": "bb"}, "'f' has the level 'bb'.*Did you mean 'b'"),
        ({"f": 1}, "'f' has the level 1"),
        ({"x": "1,5"}, "'1,5'"),
        ({"x": np.inf}, "infinite"),
    ],
)
def test_bad_new_values_are_named(build, data, change, message):
    with pytest.raises(DataError, match=message):
        build("y ~ x + f").specification.replay(data.assign(**change))


def test_unseen_groups_are_numbered_in_sorted_order(build):
    specification = build("y ~ (1 | f)").specification
    for labels in ["z", "b", "m", "z"], pd.Categorical(["z", "b", "m", "z"], ["z", "m", "b"]):
        new = specification.replay({"f": labels})
        assert list(new.groupings[0].codes) == [4, 1, 3, 4]
        assert list(new.groupings[0].unseen) == ["m", "z"]
        assert new.Z.shape == (4, 5)
    with pytest.warns(VbglmmWarning, match="nearly a known one"):
        specification.replay({"f": ["A "]})


def test_without_groups_every_row_is_unseen(build):
    new = build("y ~ (x | g)").specification.replay({"x": [1.0, 2.0]}, groups=False).groupings[0]
    assert list(new.codes) == [12, 12]
    np.testing.assert_array_equal(new.values, [[1, 1], [1, 2]])
    assert build("y ~ (1 | g)").specification.replay({"other": [1, 2, 3]}, groups=False).X.shape == (3, 1)


def test_a_missing_value_costs_its_own_row(build, data):
    design = build("y ~ scale(x) + f + (1 | g)")
    new = data[:4].assign(x=[np.nan, *data.x[1:4]], f=["a", None, "c", "a"], y=np.nan).set_axis([7] * 4)
    replayed = design.specification.replay(new)
    assert list(replayed.kept) == [False, False, True, True]
    np.testing.assert_allclose(replayed.X.toarray(), design.X[2:4].toarray())
    assert design.specification.replay(new.assign(f=None)).X.shape == (0, 4)


def test_offsets_come_from_the_new_data(build, data):
    for design in build("y ~ offset(z)"), build("y ~ 1", offset="z"):
        np.testing.assert_allclose(design.specification.replay(data.assign(z=2 * data.z)).offset, 2 * data.z)
        with pytest.raises(DataError, match=r"offset.*'z'"):
            design.specification.replay(data.drop(columns="z"))
    specification = build("y ~ 1", offset=data.z.to_numpy()).specification
    for offset in "k", data.k[5:]:
        np.testing.assert_array_equal(specification.replay(data[5:], offset=offset).offset, data.k[5:])
    with pytest.raises(DataError, match="pass offset="):
        specification.replay(data)


def test_replacing_the_offset_leaves_a_covariate_of_that_name_alone(build, data):
    new = build("y ~ z", offset="z").specification.replay(data, offset="k")
    np.testing.assert_array_equal(np.c_[new.X.toarray()[:, 1], new.offset], data[["z", "k"]])


def test_trials_are_optional_and_need_no_successes(build):
    for design in build("cbind(k, n - k) ~ x", family="binomial"), build("k / n ~ x", family="binomial", weights="n"):
        assert design.specification.replay({"x": [0.0]}).trials is None
        np.testing.assert_array_equal(design.specification.replay({"x": [0, 1], "n": [7, None]}).trials, [7, np.nan])
        with pytest.raises(DataError, match="whole"):
            design.specification.replay({"x": [0], "n": [1.5]})


def restored(specification, context=None):
    state, arrays = specification.to_state()
    assert all(array.dtype.kind in "biufU" for array in arrays.values())
    return Specification.from_state(json.loads(json.dumps(state, allow_nan=False)), arrays, context)


@pytest.mark.parametrize("copy", [restored, lambda specification: pickle.loads(pickle.dumps(specification))])
def test_a_stored_specification_replays(build, data, assert_same, copy):
    with pytest.warns(VbglmmWarning, match="Dropped"):
        design = build(RICH + " + I(x * two)", family="binomial", weights="z", context={"two": 2})
    specification = copy(design.specification)
    assert_same(specification.replay(data, response=True), design)
    assert specification.warnings == design.specification.warnings
    assert specification.success == "v"


def test_functions_are_given_back_and_not_stored(build, data, assert_same):
    design = build("y ~ twice(x)", context={"twice": lambda v: 2 * v})
    assert_same(restored(design.specification, {"twice": lambda v: 2 * v}).replay(data, response=True), design)
    with pytest.raises(VbglmmError, match="context="):
        restored(design.specification).replay(data)


def test_a_damaged_or_newer_state_is_refused(build):
    state, arrays = build("y ~ f").specification.to_state()
    with pytest.raises(VbglmmError, match="newer"):
        Specification.from_state({**state, "version": 2}, arrays)
    with pytest.raises(VbglmmError, match="damaged"):
        Specification.from_state(state, {})


@pytest.mark.parametrize("order", ["x", "f", "h", "g"])
def test_learning_from_parts_is_learning_from_the_whole(build, data, order):
    table, formula = data.sort_values(order, ascending=False), RICH + " + I(1e9 + x) + relevel(factor(s), 3)"
    with pytest.warns(VbglmmWarning, match="Dropped"):
        whole = build(formula, table, "binomial")
    bound_formula, source = resolve(formula, table, "binomial")
    parts = [source[:1], source[1:1], source[1:40], source[40:]]
    specification = learn_specification(
        bound_formula, lambda summarise: [summarise(Frame(bound_formula, part)) for part in parts]
    )
    assert specification.fixed_names == whole.specification.fixed_names
    designs = [specification.replay(part, response=True, groups="fresh") for part in parts]
    np.testing.assert_allclose(np.vstack([each.X.toarray() for each in designs]), whole.X.toarray(), atol=1e-10)
    np.testing.assert_array_equal(np.hstack([each.y for each in designs]), whole.y)
    assert [label for each in designs for label in each.groupings[0].levels[each.groupings[0].codes]] == list(table.g)

import datetime
import decimal
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from vbglmm.errors import DataError, VbglmmError, VbglmmWarning

FORMULA = "y ~ x + I(k * k * k) + f * h + I(hit == 1) + C(s) + offset(z) + (x | g) + (1 | g:h)"


def polars(data):
    return pytest.importorskip("polars").from_pandas(data)


def arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def arrow_dictionary(data):
    table = arrow(data)
    reverse = np.arange(len(data))[::-1]
    return table.set_column(6, "f", table["f"].take(reverse).dictionary_encode().take(reverse))


TABLES = {
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": lambda d: dict(d.items()),
    "records": lambda d: d.to_records(index=False),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary dtype": lambda d: arrow_dictionary(d).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype(dict.fromkeys("fhgs", "category")),
    "unused categories": lambda d: d.assign(f=pd.Categorical(d.f, ["0", "a", "b", "bb", "c"], ordered=True)),
    "narrow": lambda d: d.astype({"k": "int8", "s": "uint8", "hit": bool}),
    "floats": lambda d: d.astype({"k": "float32", "s": "float16", "g": float}),
    "sparse": lambda d: d.astype({"k": pd.SparseDtype(int, 1)}),
    "decimal": lambda d: d.assign(k=d.k.map(decimal.Decimal), x=d.x.map(decimal.Decimal)),
    "group in the index": lambda d: d.set_index(["g", "f"]),
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "polars": polars,
    "polars categorical": lambda d: polars(d.astype({"f": "category"})),
    "polars enum": lambda d: polars(d).cast({"h": pytest.importorskip("polars").Enum(["u", "w", "v"])}),
    "arrow": arrow,
    "arrow dictionary": arrow_dictionary,
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("gaps", [False, True])
def test_every_kind_of_table_gives_one_design(build, data, assert_same, kind, gaps):
    if gaps:
        data = data.assign(**{name: data[name].mask(data.index == 7 * row) for row, name in enumerate("yxfgz")})
    expected = build(FORMULA, data.dropna())
    design = build(FORMULA, TABLES[kind](data))
    assert_same(design, expected)
    assert design.dropped == 5 * gaps
    assert list(design.groupings[1].levels) == list(expected.groupings[1].levels)
    assert_same(expected.specification.replay(TABLES[kind](data), response=True), expected)
    assert_same(design.specification.replay(design.data, response=True), expected)


def test_nan_is_missing_in_polars_and_arrow(build, data):
    columns = {"y": data.y.to_numpy(), "x": np.r_[np.nan, data.x[1:]]}
    assert build("y ~ x", pytest.importorskip("polars").DataFrame(columns)).dropped == 1
    assert build("y ~ x", pytest.importorskip("pyarrow").table(columns)).dropped == 1


@pytest.mark.parametrize("convert", [lambda d: d, polars, arrow, lambda d: d.astype(object)])
def test_long_ids_stay_distinct_beside_a_missing_one(build, data, convert):
    table = data.assign(g=(data.g + 2**60).astype("Int64").mask(data.index == 0))
    assert list(build("y ~ (1 | g)", convert(table)).groupings[0].levels) == [2**60 + number for number in range(12)]


def test_the_input_and_the_design_are_independent(build, data):
    for table in data.copy(), {name: data[name].to_numpy(copy=True) for name in data}:
        design = build(FORMULA, table, weights="n")
        assert pd.DataFrame(table).equals(data)
        if isinstance(table, dict):
            table["y"][:] = table["n"][:] = 0
        else:
            table.loc[:, ["y", "n"]] = 0
        np.testing.assert_array_equal(np.c_[design.y, design.weights, design.data.y], data[["y", "n", "y"]])


def test_one_mask_comes_before_the_transforms(build, data, assert_same):
    table = data.assign(x=data.x.mask(data.index == 1), unused=np.nan, f=data.f.mask(data.index == 2, " "))
    weights, offset = data.z.mask(data.index == 3).to_numpy(), data.k.mask(data.index == 4).tolist()
    formula, kept = "y ~ scale(x) + I(x > 0) + poly(z, 2) + f", ~data.index.isin([1, 2, 3, 4])
    design = build(formula, table, weights=weights, offset=offset)
    np.testing.assert_array_equal(design.kept, kept)
    assert design.index.equals(data.index)
    assert design.data.index.equals(data.index[kept])
    assert_same(design, build(formula, data[kept], weights="z", offset="k"))
    with pytest.raises(DataError, match="'x' is missing in row 1"):
        build(formula, table, missing="raise")


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (lambda d: [f"{v:.1f}".replace(".", ",") for v in d.z], "'1,"),
        (lambda d: [f"{v} 200" for v in d.k], "'1 200'"),
        (lambda d: [f"{v}\u00a0200" for v in d.k], "200"),
        (lambda d: [f"${v}" for v in d.k], r"'\$1'"),
        (lambda d: [f"{v}%" for v in d.k], "'1%'"),
        (lambda d: [f"{v:.2f} kg" for v in d.z], "kg"),
        (lambda d: ["n/a", *d.z[1:].astype(str)], "'n/a'"),
        (lambda d: [".", *d.hit[1:].astype(str)], r"'\.'"),
        (lambda d: ["<0.1", *d.z[1:]], "'<0.1'"),
        (lambda d: ["refused", *d.k[1:]], "'refused'"),
        (lambda d: d.z.round(1).astype(str), "stored as text"),
        (lambda d: d.g.astype(str), "stored as text"),
    ],
)
def test_numbers_as_text_are_refused_unless_declared(build, data, values, shown):
    table = data.assign(v=pd.Series(values(data), dtype=object))
    for formula in "y ~ v", "y ~ (v | s)", "y ~ log(v)", "v ~ x", "y ~ offset(v)":
        with pytest.raises(DataError, match=shown):
            build(formula, table)
    with pytest.raises(DataError, match=r"factor\(v\)"):
        build("y ~ v", table)
    with pytest.warns(VbglmmWarning) if shown in ("'n/a'", r"'\.'") else np.errstate():
        assert build("y ~ factor(v)", table).X.shape[1] == table.v.nunique()


def test_a_few_numbered_labels_are_a_factor(build, data):
    design = build("y ~ v", data.assign(v=data.s.map({0: "0", 1: "1", 2: "2", 3: "3+", 4: "3+"})))
    assert design.X.shape[1] == 4
    assert not design.specification.warnings
    with pytest.warns(VbglmmWarning, match="used as a factor"):
        assert build("y ~ v", data.assign(v=data.s.astype(str))).X.shape[1] == 5


def test_a_text_identifier_is_not_a_silent_factor(build, data):
    with pytest.raises(DataError, match="differs in most rows"):
        build("y ~ v", data.assign(v=[f"person {row}" for row in range(120)]))


@pytest.mark.parametrize("formula", ["y ~ f", "y ~ C(f)", "y ~ (1 | f)", "y ~ (1 | g:f)", "y ~ I(f == 'a')"])
@pytest.mark.parametrize("slip", ["A", "a ", "\u00a0a", "a.", "<b>a</b>", "\uff41"])
def test_labels_that_nearly_match_warn(build, data, formula, slip):
    with pytest.warns(VbglmmWarning, match="differ only by case") as caught:
        build(formula, data.assign(f=data.f.mask(data.index == 0, slip)))
    assert repr(slip) in str(caught[0].message)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days,
        lambda days: days.dt.tz_localize("UTC"),
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days - days.min(),
        lambda days: days.dt.strftime("%Y-%m-%d"),
        lambda days: days.dt.strftime("%d/%m/%Y"),
    ],
)
def test_dates_are_groups_and_not_covariates(build, data, convert):
    table = data.assign(day=convert(pd.Timestamp("2020-01-01") + data.g * datetime.timedelta(days=1)))
    for formula in "y ~ day", "y ~ scale(day)", "y ~ (day | s)":
        with pytest.raises(DataError, match=r"dates.*\.dt\.days"):
            build(formula, table)
    design = build("y ~ (1 | day)", table)
    assert len(design.groupings[0].levels) == 12
    assert not len(design.specification.replay(table[50:]).groupings[0].unseen)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=None), "No rows are left of 120: 'x' is missing in 120"),
        (lambda d: d.assign(g="only"), "only one group"),
        (lambda d: d.assign(g=d.index), "one row in each"),
        (lambda d: d.assign(x="same"), "only the level 'same'"),
        (lambda d: d.assign(x=d.x * 1j), "complex"),
        (lambda d: d.assign(x=[[1]] * 120), "one number or label"),
        (lambda d: d.assign(x=d.x * 1e200), "too large"),
        (lambda d: d.assign(x=d.x * 1e-200), "too small"),
        (lambda d: d.rename(columns={"z": "x"}), "2 columns named 'x'"),
        (lambda d: {"y": d.y, "x": d.x[::-1], "g": d.g}, "index differs"),
        (lambda d: {"y": d.y, "x": [1, 2], "g": d.g}, "2 values"),
        (lambda d: d.to_numpy(), "must be a pandas"),
        (lambda d: "data.csv", "read_csv"),
        (lambda d: polars(d).lazy(), "collect"),
    ],
)
def test_unusable_data_name_the_cause(build, data, change, message):
    with pytest.raises(VbglmmError, match=message):
        build("y ~ x + (1 | g)", change(data))


def test_one_row_a_group_is_fine_for_counts(build, data):
    assert not build("k ~ (1 | row)", data.assign(row=data.index), "poisson").specification.warnings


def test_two_factors_with_the_same_groups_warn(build, data):
    with pytest.warns(VbglmmWarning, match="same groups"):
        build("y ~ (1 | g) + (1 | other)", data.assign(other=-data.g))


def test_many_levels_make_no_dense_array(build):
    generator = np.random.default_rng(0)
    table = {"y": generator.normal(size=50_000), "f": generator.integers(500, size=50_000), "g": np.arange(50_000) // 7}
    tracemalloc.start()
    design = build("y ~ factor(f) + (1 | g)", table)
    assert design.Z.shape == (50_000, 7_143)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert design.X.shape == (50_000, 500)
    assert peak < 50_000 * 500


def saved(data, **options):
    return data[["y", "x", "f", "g"]].to_csv(index=False, lineterminator="\n", **options)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda d: saved(d, sep=";", decimal=","), "sep=';'"),
        (lambda d: saved(d, sep=";"), "sep=';'"),
        (lambda d: saved(d, sep="\t"), r"sep='\\t'"),
        (lambda d: saved(d, decimal=","), "decimal="),
        (lambda d: "Trial results\n" + saved(d), "skiprows"),
        (lambda d: "Trial results,,,\n,,,\n" + saved(d), "skiprows"),
        (lambda d: "sep=;\n" + saved(d, sep=";"), "skiprows"),
        (lambda d: saved(d).replace(",", ", "), "stray characters"),
        (lambda d: saved(d) + saved(d), "'y'"),
        (lambda d: saved(d).replace("\n", "\n,mg,,\n", 1), "'mg'"),
        (lambda d: saved(d).replace("\n", "\nkg,,,\n", 1), "'kg'"),
        (lambda d: saved(d) + " , , , \n", "skipinitialspace"),
    ],
)
def test_a_misread_file_names_the_cause(build, data, write, message):
    with pytest.raises(DataError, match=message):
        build("y ~ x + f + (1 | g)", pd.read_csv(io.StringIO(write(data))))


@pytest.mark.parametrize(
    "write",
    [
        lambda text: text + ",,,\n,,,\n",
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("\n", ",,\r\n"),
        lambda text: "\ufeff" + text,
        lambda text: "y,x,f,g\n" + text.partition("\n")[2].replace(",", " , "),
    ],
)
def test_an_untidy_file_gives_the_clean_design(build, data, write):
    design, clean = (
        build("y ~ x + f + (1 | g)", pd.read_csv(io.StringIO(text))) for text in (write(saved(data)), saved(data))
    )
    np.testing.assert_allclose(np.c_[design.y, design.X.toarray()], np.c_[clean.y, clean.X.toarray()])
    np.testing.assert_array_equal(design.groupings[0].codes, clean.groupings[0].codes)


def test_columns_shifted_by_trailing_separators_warn(build, data):
    text = data.to_csv(index=False, lineterminator=",\n").replace(",\n", "\n", 1)
    with pytest.warns(VbglmmWarning, match="index_col=False"):
        build("y ~ x", pd.read_csv(io.StringIO(text)))

"""Tables of models side by side."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import vbglmm
from vbglmm.findings import failure

AWKWARD = ["50% & $5_a^b {c} ~ #1 \\x", "<script>alert(1)</script>", "[a](b) | *c* `d`\ne"]


@pytest.fixture(scope="module")
def fits():
    sleep = vbglmm.datasets.load("sleepstudy")
    formulas = {"level": "Reaction ~ 1 + (1 | Subject)", "trend": "Reaction ~ Days + (Days | Subject)"}
    return {name: vbglmm.fit(formula, sleep) for name, formula in formulas.items()}


@pytest.fixture(scope="module")
def awkward(fits):
    return vbglmm.table(
        dict.fromkeys(AWKWARD, fits["trend"]), labels=dict(zip(["Days", "sigma", "Subject"], AWKWARD, strict=True))
    )


def test_the_cells_are_the_fits_estimates(fits):
    frame = vbglmm.table(fits, 0.9, digits=3).to_frame()
    assert frame.columns.tolist() == ["level", "trend"]
    assert frame.index.unique(0).tolist() == ["Fixed effects", "Random effects", "Family parameters", "Data"]
    assert frame.loc[("Fixed effects", "Days"), "level"] == ""
    for section, table in (
        ("Fixed effects", fits["trend"].fixef(0.9)),
        ("Random effects", fits["trend"].varcorr(0.9)[:3]),
    ):
        shown = [list(map(float, re.findall(r"-?[\d.]+", cell))) for cell in frame.loc[section, "trend"]]
        np.testing.assert_allclose(shown, table[["mean", "lower", "upper"]], atol=5e-4)
    assert frame.loc["Data", "trend"].tolist() == ["180", "18", "gaussian (identity)"]
    assert "(2)" in repr(vbglmm.table(list(fits.values())))


def test_labels_stay_text_in_html(awkward):
    root = ElementTree.fromstring(awkward.to_html())
    assert [cell.text for cell in root.iter("th")][1:] == [" ".join(label.split()) for label in AWKWARD]
    assert root.find(".//script") is None and AWKWARD[1] in [cell.text for cell in root.iter("td")]


def test_labels_stay_text_in_latex(awkward):
    lines = awkward.to_latex().splitlines()
    escaped = r"50\% \& \$5\_a\textasciicircum{}b \{c\} \textasciitilde{} \#1 \textbackslash{}x"
    assert any(line.startswith(escaped + " & ") for line in lines)
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines if " & " in line} == {3}
    assert not any(re.search(r"[<>|]|^\[", line) for line in lines)


def test_labels_stay_text_in_markdown(awkward):
    text = awkward.to_markdown()
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in text.splitlines() if line.startswith("|")} == {5}
    assert r"\[a\](b) \| \*c\* \`d\` e" in text and "<script>" not in text


def test_a_fit_that_did_not_converge_says_so(fits):
    fit = fits["level"]
    with pytest.warns(vbglmm.ConvergenceWarning, match="'bad' did not converge"):
        table = vbglmm.table({"bad": fit._with_posterior(fit._posterior.with_findings(failure("It went astray.")))})
    assert all("NOT CONVERGE" in text for text in (table.to_latex(), table.to_html(), table.to_markdown(), repr(table)))


def test_bad_arguments_are_refused(fits):
    for given, arguments, message in [
        ({}, {}, "takes fitted models"),
        ({"a": 1}, {}, "takes fitted models"),
        (fits, {"labels": {"Dyas": "d"}}, "Did you mean 'Days'"),
        (fits, {"digits": -1}, "whole number"),
    ]:
        with pytest.raises(vbglmm.VbglmmError, match=message):
            vbglmm.table(given, **arguments)


def test_the_hook_of_maketables_has_its_columns(fits):
    fit = fits["trend"]
    table = fit.__maketables_coef_table__
    assert list(table.columns[:4]) == ["b", "se", "t", "p"]
    np.testing.assert_allclose(table.loc["Days", ["b", "se", "ci95l", "ci95u"]], fit.fixef().loc["Days"])
    assert table.loc["Days", "p"] < 0.001 and np.isnan(table.loc["sigma", "p"])
    assert (fit.__maketables_depvar__, fit.__maketables_stat__("N"), fit.__maketables_stat__("F")) == (
        "Reaction",
        180,
        None,
    )


def test_a_prior_is_not_passed_off_as_a_posterior(fits):
    assert "before is a PRIOR" in str(vbglmm.table({"before": fits["trend"].prior(), "after": fits["trend"]}))

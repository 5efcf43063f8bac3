"""A specification as plain data. Saved fits hold this form, so every later release must go on reading it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from vbglmm.errors import VbglmmError
from vbglmm.families import Family, get_family, with_arguments
from vbglmm.families.wrappers.several import Several
from vbglmm.formula.data.values import text_levels
from vbglmm.formula.design.categories import with_levels
from vbglmm.formula.design.covariates import Covariate
from vbglmm.formula.design.groups import GroupingSpecification
from vbglmm.formula.design.layout import ColumnBlock, ColumnLayout
from vbglmm.formula.design.residual import ResidualSpecification
from vbglmm.formula.design.response import Encoding
from vbglmm.formula.design.special import SmoothSpecification, specify
from vbglmm.formula.parse.binding import BoundFormula, check_context
from vbglmm.formula.parse.predictors import with_curve

_VERSION = 1
_RESIDUAL_LABELS = ("visits", "arms", "groups")
_PADDED = "_padded"  # ends the name of an array whose labels each have one more character


def write_state(
    bound_formula: BoundFormula,
    encoding: Encoding,
    covariates: tuple[Covariate, ...],
    fixed: ColumnLayout,
    groupings: tuple[GroupingSpecification, ...],
    warnings: tuple[str, ...],
    others: Mapping[str, ColumnLayout],
    residual: ResidualSpecification | None,
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The fields of a specification as a dict for JSON, in which levels are the names of arrays, and those arrays."""
    arrays: dict[str, NDArray[Any]] = {}

    def store(levels: pd.Index | None) -> str | None:
        if levels is None:
            return None
        name, text = f"levels_{len(arrays)}", levels.dtype.kind == "O"
        if text and any(word.endswith("\0") for word in levels):  # NumPy would cut these short
            name, levels = name + _PADDED, levels + "."
        arrays[name] = np.array(levels, dtype=str if text else None)
        return name

    def layout(own: ColumnLayout) -> dict[str, Any]:
        blocks = [[block.term, [[part.node.text, reduced] for part, reduced in block.parts]] for block in own.blocks]
        stored: dict[str, Any] = {"blocks": blocks, "dropped": list(own.dropped)}
        if any(block.predictor for block in own.blocks):
            stored["predictors"] = [block.predictor for block in own.blocks]
        if own.null_space is None:
            return stored
        entries = own.null_space.tocoo()
        return stored | {"null_space": [entries.data.tolist(), entries.row.tolist(), entries.col.tolist()]}

    def further(value: Any) -> Any:
        """A field that a subclass has `saved`: levels, an array, or something that JSON can hold."""
        if isinstance(value, np.ndarray):
            arrays[name := f"places_{len(arrays)}"] = value
            return name
        return store(value) if isinstance(value, pd.Index) else value

    state = {
        "version": _VERSION,
        "formula": bound_formula.formula,
        "family": bound_formula.family.name,
        "link": bound_formula.family.link.name,
        "arguments": list(bound_formula.family.arguments),
        "columns": list(bound_formula.columns),
        "dot": list(bound_formula.dot),
        "weights": bound_formula.weights,
        "offset": bound_formula.offset,
        "constants": {
            name: list(value) if isinstance(value, tuple) else value for name, value in bound_formula.constants.items()
        },
        "functions": list(bound_formula.functions),
        "learned": dict(bound_formula.learned),
        "is_factor": bound_formula.is_factor,
        "response_levels": store(encoding.levels),
        "weights_are_trials": encoding.weights_are_trials,
        "covariates": [
            {
                "text": each.node.text,
                "levels": store(each.levels),
                "contrast": each.contrast,
                "base": each.base,
                "width": each.width,
            }
            for each in covariates
        ],
        "fixed": layout(fixed),
        "formulas": dict(bound_formula.formulas),
        "others": {argument: layout(own) for argument, own in others.items()},
        "groupings": [
            {
                "variables": [node.text for node in grouping.variables],
                "layouts": [layout(own) for own in grouping.layouts],
                "correlated": list(grouping.correlated),
                "levels": store(grouping.levels),
                "bars": [bound_formula.structure.bars.index(bar) for bar in grouping.bars],
                **{name: further(getattr(grouping, name)) for name in grouping.saved},
            }
            for grouping in groupings
        ],
        "warnings": list(warnings),
    }
    if bound_formula.parts:
        state |= {
            "parts": dict(bound_formula.parts),
            "start": {key: float(own) for key, own in bound_formula.start.items()},
        }
    if isinstance(family := bound_formula.family, Several):
        pairs = zip(family.families, encoding.parts, strict=True)
        state["responses"] = [[own.name, own.link.name, store(written.levels)] for own, written in pairs]
        state["correlated"] = family.correlated
    if residual is not None:
        labels = {name: store(getattr(residual, name)) for name in _RESIDUAL_LABELS}
        state["residual"] = {"text": bound_formula.residual, "spacing": residual.spacing, **labels}
    return state, arrays


def read_state(
    state: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], context: Mapping[str, Any] | None
) -> tuple[
    BoundFormula,
    Encoding,
    tuple[Covariate, ...],
    ColumnLayout,
    tuple[GroupingSpecification, ...],
    tuple[str, ...],
    dict[str, ColumnLayout],
    ResidualSpecification | None,
]:
    """The fields of the specification that `write_state` stored."""
    if state.get("version") != _VERSION:
        raise VbglmmError(f"The saved formula has format {state.get('version')!r}, which needs a newer vbglmm.")
    context = check_context(context)

    def levels(name: str | None) -> Any:
        if name is None:
            return None
        if name.endswith(_PADDED):
            return text_levels([word[:-1] for word in arrays[name].tolist()])
        return text_levels(arrays[name].tolist()) if arrays[name].dtype.kind == "U" else pd.Index(arrays[name])

    def further(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return levels(value) if value.startswith("levels_") else arrays[value]

    def layout(own: Mapping[str, Any]) -> ColumnLayout:
        blocks = (
            ColumnBlock(term, tuple((covariates[text], reduced) for text, reduced in parts), predictor)
            for (term, parts), predictor in zip(own["blocks"], own.get("predictors", repeat("")), strict=False)
        )
        read = ColumnLayout(tuple(blocks), tuple(own["dropped"]))
        if "null_space" not in own:
            return read
        values, *places = own["null_space"]
        return replace(read, null_space=sparse.csr_array((values, tuple(places)), (read.size, len(read.dropped))))

    def grouping(own: Mapping[str, Any]) -> GroupingSpecification:
        read = GroupingSpecification(
            tuple(nodes[text] for text in own["variables"]),
            tuple(map(layout, own["layouts"])),
            tuple(own["correlated"]),
            levels(own["levels"]),
            tuple(bound_formula.structure.bars[number] for number in own.get("bars", ())),
        )
        read = read if read.is_plain else specify(read)
        read = replace(read, **{name: further(own[name]) for name in read.saved})
        if isinstance(read, SmoothSpecification) and (by := read.bars[0].by) is not None:
            return replace(read, by=covariates[by.text])
        return read

    try:
        bound_formula = BoundFormula(
            state["formula"],
            _read_family(state),
            tuple(state["columns"]),
            tuple(state["dot"]),
            state["weights"],
            state["offset"],
            {name: tuple(value) if isinstance(value, list) else value for name, value in state["constants"].items()},
            {name: context.get(name) for name in state["functions"]},
            dict(state["learned"]),
            state.get("is_factor"),
            formulas=state.get("formulas", {}),
            residual=state["residual"]["text"] if "residual" in state else None,
            parts=state.get("parts", {}),
            start=state.get("start", {}),
        )
        of_responses = tuple(Encoding(levels(name)) for *_, name in state.get("responses", ()))
        encoding = Encoding(levels(state["response_levels"]), state["weights_are_trials"], of_responses)
        bound_formula = with_levels(bound_formula, encoding.levels)
        residual = None
        if (term := bound_formula.structure.residual) is not None:
            labels = (levels(state["residual"][name]) for name in _RESIDUAL_LABELS)
            residual = replace(ResidualSpecification(term, *labels), spacing=tuple(state["residual"]["spacing"]))
        nodes = {node.text: node for node in (*bound_formula.structure.covariates, *bound_formula.structure.groups)}
        covariates = {
            own["text"]: Covariate(
                nodes[own["text"]], levels(own["levels"]), own["contrast"], own["base"], own["width"]
            )
            for own in state["covariates"]
        }
        groupings = tuple(map(grouping, state["groupings"]))
        return (
            bound_formula,
            encoding,
            tuple(covariates.values()),
            layout(state["fixed"]),
            groupings,
            tuple(state["warnings"]),
            {argument: layout(own) for argument, own in state.get("others", {}).items()},
            residual,
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise VbglmmError(f"The saved formula is damaged: {error!r}.") from error


def _read_family(state: Mapping[str, Any]) -> Family:
    if "responses" in state:
        families = (get_family(name, link) for name, link, _ in state["responses"])
        return Several.of(families, state["parts"], may_correlate=state["correlated"])
    family = with_arguments(get_family(state["family"], state.get("link")), state.get("arguments", ()))
    if "parts" not in state:
        return family
    return with_curve(family, state["formula"], state["parts"], frozenset(state["functions"]))

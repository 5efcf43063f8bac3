"""Designs that are made from the rows of others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.families.wrappers.correlated import GROUP, RESIDUAL
from vbglmm.formula.design.specification import Design


def drop_rows(design: Design, stays: Booleans) -> Design:
    """The design of the same table, with only those of its kept rows for which `stays` is true."""
    kept = design.kept.copy()
    kept[design.kept] = stays
    return replace(take_rows(design, np.flatnonzero(stays)), index=design.index, kept=kept, source=design.source)


def take_rows(design: Design, numbers: Integers) -> Design:
    """The design of some of a design's rows, by their numbers among the kept ones, which may repeat."""

    def take(part: Any) -> Any:
        return None if part is None else part[numbers]

    groupings = (
        replace(
            own,
            codes=own.codes[numbers],
            values=own.values[numbers],
            lengths=take(own.lengths),
            departure=take(own.departure),
        )
        for own in design.groupings
    )
    return replace(
        design,
        X=design.X[numbers],
        groupings=tuple(groupings),
        y=take(design.y),
        trials=take(design.trials),
        weights=take(design.weights),
        offset=take(design.offset),
        index=design.index[design.kept][numbers],
        kept=np.ones(len(numbers), dtype=bool),
        source=design.data.iloc[numbers],
        columns={name: part[numbers] for name, part in design.columns.items()},
        departure=take(design.departure),
    )


def stack_designs(designs: Sequence[Design], name: str) -> Design:
    """The fitted rows of several designs with the same columns and levels, in turn.

    The index gains a first level of this `name`, which numbers the designs from 1.
    """
    first = designs[0]
    source = pd.concat([design.source for design in designs], keys=range(1, len(designs) + 1), names=[name])
    groupings = (
        replace(
            grouping,
            codes=np.concatenate([design.groupings[number].codes for design in designs]),
            values=np.vstack([design.groupings[number].values for design in designs]),
            lengths=_joined([design.groupings[number].lengths for design in designs]),
        )
        for number, grouping in enumerate(first.groupings)
    )
    columns = {key: np.concatenate([design.columns[key] for design in designs]) for key in first.columns}
    if RESIDUAL in columns:  # each design's errors are its own
        groups = first.columns[RESIDUAL][:, GROUP].max() + 1
        columns[RESIDUAL][:, GROUP] += groups * np.arange(len(designs)).repeat(first.X.shape[0])
    return replace(
        first,
        X=sparse.csr_array(sparse.vstack([design.X for design in designs], format="csr")),
        groupings=tuple(groupings),
        y=_joined([design.y for design in designs]),
        trials=_joined([design.trials for design in designs]),
        weights=_joined([design.weights for design in designs]),
        offset=_joined([design.offset for design in designs]),
        index=source.index,
        kept=np.concatenate([design.kept for design in designs]),
        source=source,
        columns=columns,
    )


def _joined(parts: Sequence[Floats | None]) -> Floats | None:
    """The parts in turn, if the designs have them."""
    present = [part for part in parts if part is not None]
    return np.concatenate(present) if present else None

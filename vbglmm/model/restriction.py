"""The parameters of a part of a model: some of its grouping factors, and some of its family's parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Integers
from vbglmm.model.variance import VarianceParameters
from vbglmm.priors.block import elements_of


def restricted(
    variance: VarianceParameters, factors: Sequence[int], of_family: slice = slice(None)
) -> tuple[VarianceParameters, Integers]:
    """Those of the `factors` with these numbers and of a run of `variance.of_family`, and their places in θ."""
    terms = []
    for number, factor in enumerate(factors):
        term = variance.terms[factor]
        terms.append(replace(term, within=tuple(replace(block, factor=number) for block in term.within)))
    owned = variance.of_family[of_family]
    names = [one.name for own in (*(term.parameters for term in terms), elements_of(owned)) for one in own]
    held = {name: value for name, value in variance.held.items() if name in names}
    return VarianceParameters(tuple(terms), owned, held), np.array([*map(variance.names.index, names)], np.intp)

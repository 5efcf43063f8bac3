"""Whether the response has the zeros that `zero=` and `hurdle=` model."""

from functools import partial

import numpy as np

from vbglmm.errors import DataError
from vbglmm.formula.design.frame import Frame, MapPartitions
from vbglmm.formula.design.response import Encoding
from vbglmm.formula.parse.binding import BoundFormula
from vbglmm.formula.syntax import brief


def check_zeros(bound_formula: BoundFormula, encoding: Encoding, map_partitions: MapPartitions) -> None:
    """Refuse a response with no zeros, or with nothing else to model."""
    if not bound_formula.family.has_zeros:
        return
    argument = "zero" if "zero" in bound_formula.formulas else "hurdle"
    name = f"The response {brief(bound_formula.structure.response.name)!r}"
    rows, zeros, least, most = np.transpose(map_partitions(partial(_summarise, encoding=encoding)))
    if not zeros.sum():
        raise DataError(f"{name} is zero in none of its {int(rows.sum()):,} rows, so {argument}= has nothing to model.")
    if argument == "hurdle" and least.min() == most.max():
        raise DataError(
            f"{name} is {most.max():g} in all {int(rows.sum() - zeros.sum()):,} rows where it is not zero, so there is "
            "nothing to model beyond the hurdle. Use the binomial family for whether it is zero."
        )


def _summarise(frame: Frame, encoding: Encoding) -> tuple[float, ...]:
    y = encoding.read(frame).y
    return len(y), int(np.count_nonzero(y == 0.0)), y.min(initial=np.inf, where=y > 0.0), y.max()

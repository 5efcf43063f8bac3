"""The precisions among levels, with their weights on a tape."""

import math
from typing import NamedTuple

import numpy as np

from vbglmm.covariance import Field
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.tabulated import STENCIL
from vbglmm.model import Model
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.ranges import LogRange
from vbglmm.sampler.tape import Symbol, Symbols

# A field's table is computed in advance between two ranges, and is constant beyond them. At a fiftieth of the distance
# between neighbours the sites are independent. The other end is where the prior has this much of its mass beyond,
# which the likelihood cannot make up, since it has levelled off.
_SHORTEST = 0.02
_BEYOND = 1e-9


class AmongLevels(NamedTuple):
    """A term's precision among levels, whose `entries` are linear in the `weights`. Each has one of the `gates`."""

    weights: list[Symbol | float]
    gates: list[Symbol | float]
    entries: Entries
    log_determinant: Symbol | float

    @classmethod
    def independent(cls, levels: int) -> "AmongLevels":
        every = np.arange(levels)
        return cls([1.0], [1.0], Entries(every, every, 0 * every, np.ones(levels)), 0.0)

    @property
    def is_diagonal(self) -> bool:
        return bool((self.entries.row == self.entries.column).all())


def among_levels(model: Model, theta: Symbols) -> list[AmongLevels]:
    """Each factor's precision among levels, at `theta`, (1, d)."""
    variance = model.parameters.variance
    found = []
    for factor, term, part in zip(model.factors, variance.terms, variance.among_parts, strict=True):
        if term.among is None:
            found.append(AmongLevels.independent(factor.levels))
        elif isinstance(term.among, Field):
            held = variance.known.get(part.start)
            ends = _tabulated_ranges(term.among.parameters[0]) if held is None else (held, held)
            found.append(_tabulated(term.among, theta[0, part.start], ends))
        else:
            weights, log_determinant = term.among.weights(theta[:, part])
            found.append(AmongLevels(list(weights[0]), [1.0] * weights.size, term.among.entries, log_determinant[0]))
    return found


def _tabulated_ranges(parameter: Parameter) -> tuple[float, float]:
    """The logs of the shortest range in a field's table, and of the longest."""
    transform = parameter.transform
    assert isinstance(transform, LogRange) and parameter.prior is not None
    shortest = math.log(_SHORTEST * transform.spacing)
    longest = math.log(max(float(parameter.prior._upper_quantile(np.array(_BEYOND))), transform.extent))
    return shortest, min(longest, transform.limits(parameter.start)[1])


def _tabulated(field: Field, log_range: Symbol, ends: tuple[float, float]) -> AmongLevels:
    """A field as a sum over the nodes of its table, of which only those near the range have any weight."""
    table = field.table
    lowest, highest = table.position(np.array(ends)).tolist()
    position = table.position(np.array([log_range]))[0].clip(lowest, highest)
    numbers = range(math.floor(lowest) + 1 - STENCIL // 2, math.floor(highest) + 1 + STENCIL // 2)
    nodes = [table.node(number) for number in numbers]
    gates = [position.cardinal(number) for number in numbers]
    log_scale = sum(gate * node.log_scale for gate, node in zip(gates, nodes, strict=True))
    scale = log_scale.exp() if isinstance(log_scale, Symbol) else math.exp(log_scale)

    row, column, _, _ = field.entries
    source = np.arange(len(nodes), dtype=np.int32).repeat(len(row))
    row, column = (np.tile(each.astype(np.int32), len(nodes)) for each in (row, column))
    entries = Entries(row, column, source, np.concatenate([node.values for node in nodes]))
    return AmongLevels([gate * scale for gate in gates], [*gates], entries, field.levels * log_scale)

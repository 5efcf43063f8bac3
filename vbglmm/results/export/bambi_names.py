"""The names that Bambi gives to a model's variables and dimensions."""

from collections.abc import Iterator
from dataclasses import dataclass

from vbglmm.formula import Specification, Term
from vbglmm.model import Parameters

OBSERVATIONS = "__obs__"


@dataclass(frozen=True)
class BambiVariable:
    """One of Bambi's variables: its positions on an array's last axis, and its dimension if it is a vector."""

    name: str
    positions: tuple[int, ...]
    dimension: str | None = None
    labels: tuple[str | int, ...] = ()

    @classmethod
    def of(cls, name: str, term: Term, dimension: str) -> "BambiVariable":
        is_vector = term.categorical or len(term.columns) > 1
        labels = term.labels if term.categorical else tuple(range(len(term.columns)))
        return cls(name, term.columns, dimension if is_vector else None, labels)


def effect_variables(specification: Specification, number: int) -> Iterator[BambiVariable]:
    """The variables that hold the random effects of the grouping factor at position `number`."""
    grouping = specification.groupings[number]
    for name, term in grouping.terms.items():
        yield BambiVariable.of(f"{'1' if name == 'Intercept' else name}|{grouping.name}", term, f"{name}__expr_dim")


def population_variables(specification: Specification, parameters: Parameters) -> list[BambiVariable]:
    """The variables that hold `parameters.names`. Those that Bambi lacks, such as correlations, keep their names."""
    variables = [BambiVariable.of(name, term, f"{name}_dim") for name, term in specification.terms.items()]
    variables = variables[parameters.shown]
    for number, places in enumerate(parameters.variance.sd_places):
        if any(bar.stands_alone for bar in specification.groupings[number].bars):
            continue
        for effect in effect_variables(specification, number):
            own = tuple(len(parameters.fixed.names) + places[column] for column in effect.positions)
            variables.append(BambiVariable(f"{effect.name}_sigma", own, effect.dimension, effect.labels))
    taken = {number for variable in variables for number in variable.positions}
    return variables + [BambiVariable(parameters.names[k], (k,)) for k in parameters.order if k not in taken]


def storable(name: str) -> str:
    """A variable's name as xarray and netCDF take it: they reserve the slash, and drop one named like a dimension."""
    return f"{name}_" if name in ("chain", "draw", "sample", OBSERVATIONS) else name.replace("/", "÷")

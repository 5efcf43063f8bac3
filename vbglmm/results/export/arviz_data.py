"""Draws as ArviZ data, under the names that Bambi gives to the same model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import warn
from vbglmm.formula import Design, SeriesSpecification, Specification, Term, texts
from vbglmm.inference.posterior import Posterior
from vbglmm.model import Parameters
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.simulation import as_given, batches, sample_response

MOST_VALUES = 32_000_000  # in each optional array, unless it is asked for: 256 MB
_OBSERVATIONS = "__obs__"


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


def _effect_variables(specification: Specification, number: int) -> Iterator[BambiVariable]:
    grouping = specification.groupings[number]
    for name, term in grouping.terms.items():
        yield BambiVariable.of(f"{'1' if name == 'Intercept' else name}|{grouping.name}", term, f"{name}__expr_dim")


def population_variables(specification: Specification, parameters: Parameters) -> list[BambiVariable]:
    """The variables that hold `parameters.names`. Those that Bambi lacks, such as correlations, keep their names."""
    variables = [BambiVariable.of(name, term, f"{name}_dim") for name, term in specification.terms.items()]
    variables = variables[parameters.shown]
    for number, places in enumerate(parameters.variance.sd_places):
        if (grouping := specification.groupings[number]).is_smooth or isinstance(grouping, SeriesSpecification):
            continue
        for effect in _effect_variables(specification, number):
            own = tuple(len(parameters.fixed.names) + places[column] for column in effect.positions)
            variables.append(BambiVariable(f"{effect.name}_sigma", own, effect.dimension, effect.labels))
    taken = {number for variable in variables for number in variable.positions}
    return variables + [BambiVariable(parameters.names[k], (k,)) for k in parameters.order if k not in taken]


def storable(name: str) -> str:
    """A name that xarray and netCDF take: they reserve the slash, and drop a variable named like a dimension."""
    return f"{name}_" if name in ("chain", "draw", "sample", _OBSERVATIONS) else name.replace("/", "÷")


class _Builder:
    """Gathers groups of variables with their dimensions. No dimension takes a `reserved` name."""

    def __init__(self, reserved: set[str]) -> None:
        self.reserved = reserved
        self.groups: dict[str, dict[str, Any]] = {}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Any] = {}

    def dimension(self, name: str, labels: Any) -> str:
        """Register a dimension. Its name grows if a variable or different labels already have it."""
        name = storable(name)
        while (
            name in self.reserved
            or name in self.dims
            or not np.array_equal(self.coords.setdefault(name, labels), labels)
        ):
            name += "_"
        return name

    def add(self, variable: BambiVariable, values: Floats, inner: tuple[str, ...] = ()) -> None:
        """Add the positions of the last axis of `values` to the posterior. `inner` names its axes after the draws."""
        if variable.dimension is None:
            values, dims = values[..., variable.positions[0]], list(inner)
        else:
            own = self.dimension(variable.dimension, list(variable.labels))
            values, dims = np.moveaxis(values[..., list(variable.positions)], -1, 2), [own, *inner]
        name = self.unused(variable.name)
        self.groups.setdefault("posterior", {})[name], self.dims[name] = values, dims

    def unused(self, name: str) -> str:
        name = storable(name)
        while name in self.dims or name in self.coords:
            name += "_"
        return name

    def build(self, attrs: Mapping[str, Any]) -> Any:
        import arviz  # slow to import, so not at the top

        from_dict: Any = arviz.from_dict  # its signature differs between the generations
        if arviz.__version__.startswith("0."):
            data = from_dict(**self.groups, coords=self.coords, dims=self.dims)
        else:
            data = from_dict(self.groups, coords=self.coords, dims=self.dims)
        data["posterior"].attrs.update(attrs)
        return data


def to_inference_data(
    specification: Specification,
    parameters: Parameters,
    beta: Floats,
    natural: Floats,
    effects: list[Floats] | None = None,
    *,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    by_row: Mapping[str, Floats] | None = None,
    positions: Any = None,
    attrs: Mapping[str, Any] | None = None,
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    `beta` is (chains, draws, p), `natural` (chains, draws, d), and `effects` has (chains, draws, levels, u) for each
    factor. `groups` adds others as they are, such as "sample_stats". `by_row` gives the response's array for groups
    such as "log_likelihood", with a last axis for the rows at `positions` in the data.
    """
    variables, population = population_variables(specification, parameters), parameters.report(beta, natural)
    builder = _Builder({storable(variable.name) for variable in variables})
    for variable in variables:
        builder.add(variable, population)
    for number, draws in enumerate(effects or []):
        grouping = specification.groupings[number]
        levels = builder.dimension(f"{grouping.name}__factor_dim", texts(grouping.levels))
        for variable in _effect_variables(specification, number):
            builder.add(variable, draws, (levels,))
    builder.groups.update({name: dict(group) for name, group in (groups or {}).items()})
    if by_row:
        response = builder.unused(specification.response)
        builder.dims[response] = [builder.dimension(_OBSERVATIONS, positions)]
        builder.groups.update({group: {response: values} for group, values in by_row.items()})
    return builder.build({"inference_library": "vbglmm", "formula": specification.formula, **(attrs or {})})


def export(
    specification: Specification,
    posterior: Posterior,
    design: Design | None,
    shape: tuple[int, int],
    wanted: Mapping[str, bool | None],
    generator: np.random.Generator,
) -> Any:
    """Independent draws in the `shape` (chains, draws). A part that is `wanted` as None is included if it fits."""
    count, pattern, variance = shape[0] * shape[1], posterior.effects.pattern, posterior.parameters.variance
    rows = 0 if design is None else design.X.shape[0]
    sizes = {name: count * (pattern.fixed_span.start if name == "effects" else rows) for name in wanted}
    if large := [name for name, choice in wanted.items() if choice is None and sizes[name] > MOST_VALUES]:
        needs = ", ".join(f"{name} ({8e-9 * sizes[name]:.2g} GB)" for name in large)
        warn(f"to_arviz() left out {needs}. Ask for fewer draws, or pass True for each that you need, or False.")
    chosen = [
        name for name, choice in wanted.items() if sizes[name] and (name not in large if choice is None else choice)
    ]

    beta, theta = posterior.draw_population(count, generator)
    effects = [np.empty((count, *each)) for each in pattern.shapes] if "effects" in chosen else []
    by_row = {name: np.empty((count, rows)) for name in chosen if name != "effects"}
    noise = generator.spawn(1)[0]
    applied = PredictorRows.of(design) if by_row and design is not None else None
    for batch in batches(posterior, applied, beta, theta, generator) if chosen else ():
        for whole, part in zip(effects, batch.effects, strict=False):
            whole[batch.span] = part
        for name, whole in by_row.items():
            assert design is not None and design.y is not None
            if name == "log_likelihood":
                response = design.response
                auxiliary = variance.auxiliary_values(theta[batch.span])[:, :, None]
                whole[batch.span] = posterior.parameters.family.log_likelihood(response, batch.eta, auxiliary)
            else:
                whole[batch.span] = sample_response(posterior, design, batch.eta, theta[batch.span], noise)

    def by_chain(values: Floats) -> Floats:
        return values.reshape(*shape, *values.shape[1:])

    by_row = {name: by_chain(values) for name, values in by_row.items()}
    if design is not None and design.y is not None:
        by_row["observed_data"] = as_given(design, design.y).copy()
    if posterior.parameters.family.support.is_discrete and not specification.encoding.weights_are_trials:
        # ArviZ chooses between histograms and densities by the type.
        by_row |= {name: values.astype(np.int64) for name, values in by_row.items() if name != "log_likelihood"}
    return to_inference_data(
        specification,
        posterior.parameters,
        by_chain(beta),
        by_chain(variance.natural(theta)),
        [by_chain(draws) for draws in effects],
        by_row=by_row,
        positions=None if design is None else np.flatnonzero(design.kept),
        attrs={"method": posterior.diagnostics["method"]},
    )

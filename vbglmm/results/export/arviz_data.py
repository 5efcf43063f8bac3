"""Draws as ArviZ data, under the names that Bambi gives to the same model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError, warn
from vbglmm.families.support import COUNTS
from vbglmm.families.wrappers.several import RESPONSES
from vbglmm.formula import Design, Specification, texts
from vbglmm.model import Parameters
from vbglmm.model.build import build_model
from vbglmm.posterior import DrawsPosterior, Posterior
from vbglmm.posterior.prior import draw_prior
from vbglmm.results.cases import MOST_LISTED, Cases
from vbglmm.results.export.bambi_names import (
    OBSERVATIONS,
    BambiVariable,
    effect_variables,
    population_variables,
    storable,
)
from vbglmm.results.export.chains import WantedShape, draw_chains
from vbglmm.results.export.priors import add_prior_groups, log_priors
from vbglmm.results.predict.responses import outcomes_of
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.simulation import as_given, batches, sample_response

MOST_VALUES = 32_000_000  # in each optional array, unless it is asked for: 256 MB


@dataclass(frozen=True)
class Contents:
    """Which of the large arrays the ArviZ data hold. None leaves the choice to `within_limits`."""

    effects: bool | None
    log_likelihood: bool | None
    posterior_predictive: bool | None

    def __post_init__(self) -> None:
        for name, choice in asdict(self).items():
            if choice is not None and not (np.isscalar(choice) and choice in (True, False)):
                raise VbglmmError(f"{name} must be True, False or None, not {choice!r}.")

    @property
    def needs_rows(self) -> bool:
        """Whether any array has a value for each row."""
        return bool(self.log_likelihood or self.posterior_predictive)

    def within_limits(self, caller: str, effect_values: int, row_values: int) -> "Contents":
        """Settle every choice, from how many numbers the effects take, and how many an array by row takes.

        An array that was neither asked for nor refused is included if it is small enough. If not, a warning that names
        the `caller` says so.
        """
        chosen, too_large = {}, []
        for name, choice in asdict(self).items():
            size = effect_values if name == "effects" else row_values
            if choice is None and size > MOST_VALUES:
                too_large.append(f"{name} ({8e-9 * size:.2g} GB)")
            chosen[name] = size > 0 and (size <= MOST_VALUES if choice is None else bool(choice))
        if too_large:
            warn(
                f"{caller}() left out {', '.join(too_large)}. Ask for fewer draws, or pass True for each that you "
                "need, or False."
            )
        return Contents(**chosen)


class RowGroups:
    """ArviZ's groups that have a value for each observation, filled a few draws at a time.

    A frequency table's observations are its cases, since `az.loo` must leave out one case, and not all that are alike.
    `theta`, (chains, draws, d), has the draws of θ, from the approximation or from a sampler.
    """

    def __init__(
        self, posterior: Posterior, cases: Cases, contents: Contents, theta: Floats, generator: np.random.Generator
    ) -> None:
        self.positions = np.flatnonzero(cases.rows.kept)[cases.row_numbers()]
        self.is_table = cases.is_table
        self._posterior = posterior
        self._design = cases.listed()
        self._model = build_model(self._design, posterior.parameters)
        self._generator = generator.spawn(1)[0]  # so that asking for predictive draws changes no other draw
        chains, draws, width = theta.shape
        self._shape = (chains, draws, len(self.positions))
        self._theta = theta.reshape(chains * draws, width)
        flat = (chains * draws, len(self.positions))
        self._log_likelihood = np.empty(flat) if contents.log_likelihood else None
        self._outcomes = outcomes_of(self._design.specification)
        self._predictive = (
            np.empty((*flat, 1 if self._outcomes is None else len(self._outcomes)))
            if contents.posterior_predictive
            else None
        )

    @cached_property
    def rows(self) -> PredictorRows:
        """The observations whose η `fill` takes."""
        return PredictorRows.of(self._design)

    def fill(self, span: slice, eta: Floats, columns: Mapping[str, Floats]) -> None:
        """Take the rows' η, (draws, n), and combined columns at a `span` of the draws, counted chain after chain."""
        theta = self._theta[span]
        if self._log_likelihood is not None:
            self._log_likelihood[span] = self._model.log_likelihood(eta, theta, columns)
        if self._predictive is not None:
            sample = sample_response(self._posterior, self._design, eta, columns, theta, self._generator)
            self._predictive[span] = sample.reshape(*eta.shape, -1)

    def arrays(self) -> dict[str, dict[str, Any]]:
        """For each group, its arrays by name: (chains, draws, n), or (n,) for the observed data.

        If a row has several outcomes, each has its own variable, but they have one log-likelihood.
        """
        design, response = self._design, self._design.specification.response
        # ArviZ chooses between histograms and densities by the type.
        is_proportion = design.specification.encoding.weights_are_trials and design.trials is not None
        kind = np.int64 if self._posterior.parameters.family.support.is_discrete and not is_proportion else np.float64
        if self._outcomes is None:
            observed = {response: as_given(design, design.response.y)}
        else:
            values = design.columns[RESPONSES if RESPONSES in design.columns else COUNTS]
            observed = dict(zip(self._outcomes, values.T, strict=True))
        groups = {"observed_data": {name: values.astype(kind) for name, values in observed.items()}}
        if self._log_likelihood is not None:
            groups["log_likelihood"] = {response: self._log_likelihood.reshape(self._shape)}
        if self._predictive is not None:
            pairs = zip(observed, np.moveaxis(self._predictive, 2, 0), strict=True)
            groups["posterior_predictive"] = {
                name: own.reshape(self._shape).astype(kind, copy=False) for name, own in pairs
            }
        return groups


def exported_cases(design: Design, caller: str) -> Cases | None:
    """The cases of the fitted rows, or None, with a warning, if a frequency table has too many to list."""
    cases = Cases.of(design)
    if cases.is_table and cases.count > MOST_LISTED:
        warn(f"{caller}() left out every array by observation, since the weights add up to {cases.count:,} cases.")
        return None
    return cases


class _Builder:
    """Gathers groups of variables with their dimensions. No dimension takes a `reserved` name."""

    def __init__(self, reserved: set[str]) -> None:
        self.reserved = reserved
        self.groups: dict[str, dict[str, Any]] = {}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Any] = {}

    def dimension(self, name: str, labels: Any) -> str:
        """Register a dimension. Its name grows if a variable or different labels already have it."""
        if name != OBSERVATIONS:  # `storable` keeps the variables off this name, which is the rows' own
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
    theta: Floats,
    effects: list[Floats],
    by_row: RowGroups | None,
    method: str,
    statistics: Mapping[str, Floats] | None = None,
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    `beta` is (chains, draws, p) and `theta` (chains, draws, d). `effects` has (chains, draws, levels, u) for each
    factor, or is empty. `statistics` are a sampler's own, (chains, draws) each.
    """
    variables = population_variables(specification, parameters)
    population = reported_draws(parameters, beta, theta)
    builder = _Builder({storable(variable.name) for variable in variables})
    for variable in variables:
        builder.add(variable, population)
    for number, draws in enumerate(effects):
        grouping = specification.groupings[number]
        levels = builder.dimension(f"{grouping.name}__factor_dim", texts(grouping.levels))
        for variable in effect_variables(specification, number):
            builder.add(variable, draws[:, :, : len(grouping.levels)], (levels,))
    if statistics is not None:
        builder.groups["sample_stats"] = dict(statistics)
    if by_row is not None:
        arrays = by_row.arrays()
        names = {name: builder.unused(name) for own in arrays.values() for name in own}
        # Coordinates must be unique, so a table's cases are numbered, and a variable says which row each is from.
        labels = np.arange(len(by_row.positions)) if by_row.is_table else by_row.positions
        dimensions = [builder.dimension(OBSERVATIONS, labels)]
        builder.dims |= dict.fromkeys(names.values(), dimensions)
        if by_row.is_table:
            row = builder.unused("row")
            builder.dims[row] = dimensions
            builder.groups["constant_data"] = {row: by_row.positions}
        builder.groups.update(
            {group: {names[name]: values for name, values in own.items()} for group, own in arrays.items()}
        )
    return builder.build({"inference_library": "vbglmm", "formula": specification.formula, "method": method})


def reported_draws(parameters: Parameters, beta: Floats, theta: Floats) -> Floats:
    """The parameters as users see them, (chains, draws, p + d), from draws of β and θ by chain."""
    chains, draws, width = theta.shape
    natural = parameters.variance.natural(theta.reshape(chains * draws, width))
    return parameters.report(beta, natural.reshape(theta.shape))


def export(
    specification: Specification,
    posterior: Posterior,
    design: Design | None,
    wanted: WantedShape,
    contents: Contents,
    generator: np.random.Generator,
    *,
    with_prior: bool = False,
) -> Any:
    """Draws from a fit's posterior, and `with_prior` as many from its prior, with the same contents."""
    shapes = posterior.effect_shapes
    from_effects = [contents.effects] if design is None else asdict(contents).values()
    if isinstance(posterior, DrawsPosterior) and not any(choice is None or choice for choice in from_effects):
        posterior = posterior.without_effects()  # which may have been kept at only some of the draws
    shape = wanted.settle(posterior)
    count = shape.chains * shape.draws
    cases = None if design is None else exported_cases(design, "to_arviz")
    row_count = 0 if cases is None else cases.count
    contents = contents.within_limits("to_arviz", count * posterior.effect_count, count * row_count)

    def by_chain(values: Floats) -> Floats:
        return values.reshape(*shape, *values.shape[1:])

    model = None if design is None else build_model(design, posterior.parameters)
    joint, statistics = draw_chains(posterior, shape, generator, model)
    beta, theta = joint.beta, joint.theta
    effects = [np.empty((count, *each)) for each in posterior.effect_shapes] if contents.effects else []
    by_row = None if cases is None else RowGroups(posterior, cases, contents, by_chain(theta), generator)
    if contents.effects or contents.needs_rows:
        rows = by_row.rows if by_row is not None and contents.needs_rows else None
        for batch in batches(posterior, rows, joint, generator):
            for whole, part in zip(effects, batch.effects, strict=False):
                whole[batch.span] = part
            if by_row is not None:
                by_row.fill(batch.span, batch.eta, batch.columns)
    data = to_inference_data(
        specification,
        posterior.parameters,
        by_chain(beta),
        by_chain(theta),
        [by_chain(draws) for draws in effects],
        by_row,
        str(posterior.diagnostics["method"]),
        statistics,
    )
    if with_prior:
        levels = [own for own, _ in shapes]
        complete = count if contents.effects or contents.posterior_predictive else shape.chains
        prior = draw_prior(posterior.parameters, levels, count, complete, shape.chains, generator)
        whole_chains = WantedShape(*shape, is_whole=True)
        of_prior = export(
            specification, prior, design, whole_chains, replace(contents, log_likelihood=False), generator
        )
        add_prior_groups(data, of_prior, log_priors(posterior.parameters, by_chain(beta), by_chain(theta)))
    return data

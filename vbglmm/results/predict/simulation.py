"""Joint draws of everything that some rows depend on, and new responses from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import Design, Specification, Table
from vbglmm.model.build import build_model
from vbglmm.posterior import JointDraws, Posterior
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.predict.categories import as_labels, levels_of
from vbglmm.results.predict.crossing import blank_crossed
from vbglmm.results.predict.errors import NewErrors, Seen
from vbglmm.results.predict.estimability import blank_inestimable
from vbglmm.results.predict.related import new_effects
from vbglmm.results.predict.responses import given_others, outcomes_of, sample_responses
from vbglmm.results.predict.rows import PredictorRows, observation_sizes, on_all_rows

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Batch:
    """Some of the draws: which, each factor's fitted effects (draws, levels, u), and the rows' η (draws, n).

    `seen_errors`, (m, draws), are those of any fitted rows on which the rows' own depend. `columns` are the rows', with
    whatever their other predictors add.
    """

    span: slice
    effects: list[Floats]
    eta: Floats
    seen_errors: Floats | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)


def draw_for_rows(
    posterior: Posterior, count: int, generator: np.random.Generator, fitted: Design | None
) -> JointDraws:
    """Joint draws that can be held against the response of the `fitted` rows, if those are given."""
    return posterior.draw_joint(count, generator, None if fitted is None else build_model(fitted, posterior.parameters))


def batches(
    posterior: Posterior,
    rows: PredictorRows | None,
    draws: JointDraws,
    generator: np.random.Generator,
    seen: Seen | None = None,
) -> Iterator[Batch]:
    """The effects and the rows' η, a few draws at a time to bound memory. An unseen group gets one effect a draw."""
    beta, theta = draws.beta, draws.theta
    count, unseen = (0, []) if rows is None else (len(rows), rows.unseen())
    needs_fitted = rows is None or any(codes.max(initial=-1) >= 0 for codes in rows.codes)
    needs_fitted |= rows is not None and any(map(rows.is_extended, rows.places))
    if seen is not None:
        needs_fitted = True
        count += seen.fitted.X.shape[0]
    count *= 1 if rows is None else len(rows.by_predictor)
    step = max(_CELLS_AT_ONCE // max(count, posterior.effect_count + beta.shape[1], 1), 1)
    for start in range(0, len(beta), step):
        span = slice(start, start + step)
        effects = draws.effects(span) if needs_fitted else []
        if rows is None:
            yield Batch(span, effects, np.empty((len(beta[span]), 0)))
            continue
        known = [np.ascontiguousarray(np.moveaxis(own, 0, -1)) for own in effects]
        variance = posterior.parameters.variance
        new = {number: new_effects(variance, rows, number, theta[span], known, generator) for number, _ in unseen}
        seen_errors = None if seen is None else seen.errors(posterior.parameters, beta[span].T, known)
        eta, columns = rows.combined(posterior.parameters.family, partial(_predictor, beta[span].T, known, new))
        yield Batch(span, effects, eta.T, seen_errors, columns)


def _predictor(beta: Floats, known: list[Floats], new: Mapping[int, Floats], rows: PredictorRows) -> Floats:
    """η, (n, draws), from β, any fitted effects, and by factor those of its unseen groups."""
    others = [(np.maximum(-1 - rows.codes[number], 0), values, new[number]) for number, values in rows.unseen()]
    fitted = rows if known else PredictorRows(rows.X, rows.offset, (), ())
    return fitted.predictor(beta, known, *others)


def sample_response(
    posterior: Posterior,
    design: Design,
    eta: Floats,
    columns: Mapping[str, Floats],
    theta: Floats,
    generator: np.random.Generator,
    seen: Seen | None = None,
    seen_errors: Floats | None = None,
) -> Floats:
    """New observations (draws, n), on the scale on which the response was given.

    If a row has several `outcomes_of`, they are a last axis. `columns` and `seen_errors` are as in `Batch`.
    """
    family, sizes = posterior.parameters.family, observation_sizes(design)
    auxiliary = posterior.parameters.variance.auxiliary_values(theta)[:, :, None]
    if isinstance(family, Several):
        return sample_responses(family, columns, auxiliary, generator)
    usable = np.where(np.isnan(sizes), 1.0, sizes)
    if design.specification.residual is None:
        family, by_row = family.at_rows(auxiliary, columns)
        is_undefined = np.isnan(eta)  # a curve can be, and NumPy refuses to draw a count there
        defined = family.link.bounded(np.where(is_undefined, 1.0, eta))
        # A binomial reads only the trials, and a Gaussian only the weights.
        sample = family.sample(generator, defined, by_row, trials=usable, weights=usable)
        sample[is_undefined] = np.nan
    else:
        errors = NewErrors(posterior.parameters, design, usable, seen).draw(theta, seen_errors, generator)
        sample = family.mean(family.link.bounded(eta + errors.T))
    sample[:, np.isnan(sizes)] = np.nan
    return as_given(design, blank_crossed(family.link, eta, sample))


def as_given(design: Design, successes: Floats) -> Floats:
    """Turn successes into proportions if that is how the response was given."""
    if not design.specification.encoding.weights_are_trials or design.trials is None:
        return successes
    return np.asarray(successes / np.where(design.trials > 0.0, design.trials, np.nan))


def check_groups(specification: Specification, table: Table) -> None:
    """Refuse new rows that do not say which of them share a group."""
    structure = specification.bound_formula.structure
    of_errors = () if structure.residual is None else structure.residual.group
    for name in specification.bound_formula.columns_of((*structure.groups, *of_errors)):
        if name not in table:
            raise DataError(
                f"{table.explain_absence(name)} The rows of a group share its simulated effects, so give each row a "
                'label, known or new, or use effects="zero".'
            )


def simulate(
    posterior: Posterior,
    design: Design,
    effects: str | Sequence[str],
    count: int,
    generator: np.random.Generator,
    fitted_design: Design | None = None,
    seen: Seen | None = None,
) -> Floats:
    """(n, count) new responses, or (n, count, outcomes), each column from its own draw of the parameters."""
    draws = draw_for_rows(posterior, count, generator, fitted_design)
    rows, outcomes = PredictorRows.of(design, effects), outcomes_of(design.specification)
    simulated = np.empty((count, len(rows)) if outcomes is None else (count, len(rows), len(outcomes)))
    for batch in batches(posterior, rows, draws, generator, seen):
        theta = draws.theta[batch.span]
        sample = sample_response(posterior, design, batch.eta, batch.columns, theta, generator, seen, batch.seen_errors)
        if effects == "conditional" and posterior.diagnostics["method"] != PRIOR:
            sample = given_others(posterior.parameters, design, rows, theta, sample)
        simulated[batch.span] = sample
    blank_inestimable(design, simulated.swapaxes(0, 1))
    return simulated.swapaxes(0, 1)


def as_frame(design: Design, values: Floats) -> pd.DataFrame:
    """What `simulate` gives, as the columns `sim_1`, `sim_2` and so on, over all of the table's rows.

    With several outcomes, each of those is a table of them.
    """
    names = pd.Index([f"sim_{number + 1}" for number in range(values.shape[1])])
    if (outcomes := outcomes_of(design.specification)) is not None:
        columns = pd.MultiIndex.from_product([names, outcomes])
        return pd.DataFrame(on_all_rows(design, values.reshape(len(values), len(columns))), design.index, columns)
    simulated = pd.DataFrame(on_all_rows(design, values), design.index, names, copy=False)
    return simulated if levels_of(design.specification) is None else as_labels(simulated, design.specification)

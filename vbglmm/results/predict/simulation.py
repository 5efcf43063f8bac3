"""Joint draws of everything that some rows depend on, and new responses from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.formula import Design, Specification, Table
from vbglmm.model.build import build_model
from vbglmm.posterior import JointDraws, Posterior
from vbglmm.results.predict.categories import as_labels, levels_of
from vbglmm.results.predict.crossing import blank_crossed
from vbglmm.results.predict.errors import NewErrors, Seen
from vbglmm.results.predict.estimability import blank_inestimable
from vbglmm.results.predict.related import new_effects
from vbglmm.results.predict.rows import PredictorRows, observation_sizes, on_all_rows

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Batch:
    """Some of the draws: which, each factor's fitted effects (draws, levels, u), and the rows' η (draws, n).

    `seen_errors`, (m, draws), are those of any fitted rows on which the rows' own depend.
    """

    span: slice
    effects: list[Floats]
    eta: Floats
    seen_errors: Floats | None = None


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
    step = max(_CELLS_AT_ONCE // max(count, posterior.effect_count + beta.shape[1], 1), 1)
    for start in range(0, len(beta), step):
        span = slice(start, start + step)
        effects = draws.effects(span) if needs_fitted else []
        if rows is None:
            yield Batch(span, effects, np.empty((len(beta[span]), 0)))
            continue
        fitted = rows if needs_fitted else PredictorRows(rows.X, rows.offset, (), ())
        known, others = [np.ascontiguousarray(np.moveaxis(own, 0, -1)) for own in effects], []
        for number, values in unseen:
            new = new_effects(posterior.parameters.variance, rows, number, theta[span], known, generator)
            others.append((np.maximum(-1 - rows.codes[number], 0), values, new))
        seen_errors = None if seen is None else seen.errors(posterior.parameters, beta[span].T, known)
        yield Batch(span, effects, fitted.predictor(beta[span].T, known, *others).T, seen_errors)


def sample_response(
    posterior: Posterior,
    design: Design,
    eta: Floats,
    theta: Floats,
    generator: np.random.Generator,
    seen: Seen | None = None,
    seen_errors: Floats | None = None,
) -> Floats:
    """New observations (draws, n), on the scale on which the response was given. The last two are as in `Batch`."""
    family, sizes = posterior.parameters.family, observation_sizes(design)
    usable = np.where(np.isnan(sizes), 1.0, sizes)
    if design.specification.residual is None:
        auxiliary = posterior.parameters.variance.auxiliary_values(theta)[:, :, None]
        family, by_row = family.at_rows(auxiliary, design.columns)
        # A binomial reads only the trials, and a Gaussian only the weights.
        sample = family.sample(generator, family.link.bounded(eta), by_row, trials=usable, weights=usable)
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
    """(n, count) new responses, each column from its own draw of the parameters."""
    draws = draw_for_rows(posterior, count, generator, fitted_design)
    simulated = np.empty((count, design.X.shape[0]))
    for batch in batches(posterior, PredictorRows.of(design, effects), draws, generator, seen):
        theta = draws.theta[batch.span]
        simulated[batch.span] = sample_response(posterior, design, batch.eta, theta, generator, seen, batch.seen_errors)
    blank_inestimable(design, simulated.T)
    return simulated.T


def as_frame(design: Design, values: Floats) -> pd.DataFrame:
    """Simulated responses, (n, count), as the columns `sim_1`, `sim_2` and so on, over all of the table's rows."""
    names = [f"sim_{number + 1}" for number in range(values.shape[1])]
    simulated = pd.DataFrame(on_all_rows(design, values), design.index, names, copy=False)
    return simulated if (levels := levels_of(design.specification)) is None else as_labels(simulated, levels)

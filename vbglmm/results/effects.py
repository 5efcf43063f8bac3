"""Tables of the random effects."""

import numpy as np
import pandas as pd

from vbglmm.arrays import Floats
from vbglmm.formula import Specification
from vbglmm.inference.posterior import Posterior
from vbglmm.results.intervals import COLUMNS, SAMPLE_SIZE, make_generator, quantiles, summarise_moments
from vbglmm.results.rows import centred_effects, centred_population


def effects_table(specification: Specification, posterior: Posterior, small: bool, tails: Floats) -> pd.DataFrame:
    """A row for each factor, term and level, in that order. A small fit takes the intervals from draws."""
    summaries = [
        summarise_moments(each.mean.T.ravel(), each.sd.T.ravel(), each.skewness.T.ravel(), tails)
        for each in posterior.effects.moments
    ]
    if small and summaries:
        generator = make_generator(0)
        beta, theta = centred_population(posterior, SAMPLE_SIZE, generator)
        for summary, draws in zip(summaries, centred_effects(posterior, beta, theta, generator), strict=True):
            summary[:, 2:] = quantiles(draws.transpose(1, 0, 2).reshape(len(summary), -1), tails)
    frames = []
    for grouping, summary in zip(specification.groupings, summaries, strict=True):
        levels, terms = grouping.levels.to_numpy(), np.array(grouping.columns, dtype=object)
        labels = {"group": grouping.name, "level": np.tile(levels, len(terms)), "term": terms.repeat(len(levels))}
        frames.append(pd.DataFrame(labels | dict(zip(COLUMNS, summary.T, strict=True))))
    if len({frame["level"].dtype for frame in frames}) > 1:  # or whole numbers would turn into reals
        frames = [frame.astype({"level": object}) for frame in frames]
    return (
        pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["group", "level", "term", *COLUMNS])
    )


def group_coefficients(specification: Specification, posterior: Posterior, beta: Floats) -> dict[str, pd.DataFrame]:
    """By factor, each level's coefficients: the fixed effects plus its own. A term that is only random comes first."""
    tables = {}
    for grouping, moments in zip(specification.groupings, posterior.effects.moments, strict=True):
        extra = [name for name in grouping.columns if name not in specification.fixed_names]
        columns = pd.Index([*extra, *specification.fixed_names])
        values = np.tile(np.concatenate([np.zeros(len(extra)), beta]), (len(grouping.levels), 1))
        values[:, columns.get_indexer(list(grouping.columns))] += moments.mean
        tables[grouping.name] = pd.DataFrame(values, grouping.levels.rename(grouping.name), columns, copy=False)
    return tables

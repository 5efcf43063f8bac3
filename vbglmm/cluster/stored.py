"""What a fit on Dask leaves behind: its pieces' random effects, and the means to read its rows again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.reading.division import Division, Groups
from vbglmm.cluster.reading.source import Source
from vbglmm.cluster.reading.totals import contents
from vbglmm.errors import VbglmmError
from vbglmm.formula import Specification
from vbglmm.pieces.engine import Handle
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import Effects
from vbglmm.results.fit import Fit
from vbglmm.results.state import AbsentRows


def with_effects(fit: Fit, levels: list[pd.Index] | tuple[pd.Index, ...], effects: Effects) -> Fit:
    """The same fit of β and θ, as an ordinary `Fit` that knows these groups."""
    assert isinstance(fit._rows, AbsentRows)
    assert isinstance(fit._posterior, MixturePosterior)
    groupings = (replace(each, levels=own) for each, own in zip(fit._specification.groupings, levels, strict=True))
    specification: Specification = replace(fit._specification, groupings=tuple(groupings))
    rows = replace(fit._rows, specification=specification)
    return Fit(design=rows, posterior=replace(fit._posterior, effects=effects), options=fit._options)


@dataclass(frozen=True)
class StoredEffects:
    """The `Groups` and the `Effects` of the pieces numbered in `occupied`. `shapes` is as in `Job`."""

    engine: DaskEngine
    division: Division
    shapes: tuple[tuple[int, int], ...]
    occupied: list[int]
    groups: list[Handle]
    effects: list[Handle]

    def live_engine(self) -> DaskEngine:
        if (loss := self.engine.loss) is not None:
            raise VbglmmError(
                f"This fit's random effects were too many to bring here, and the {loss}. Fit the model again, and call "
                "ranef(), predict() or save() first."
            )
        return self.engine.renewed()


def piece_fit(outline: Fit, groups: Groups, effects: Effects) -> Fit:
    """The fit as one piece sees it. Other pieces' groups are unseen."""
    return with_effects(outline, groups.levels, effects)


@dataclass(frozen=True)
class Origin:
    """The fitted Dask DataFrame and how it was fitted. The checksums are those of its `Totals`."""

    engine: DaskEngine
    data: Any
    job: Job
    responses: int
    contents: int

    def read(self, engine: DaskEngine, extra: Sequence[str] = ()) -> Source:
        """The fitted rows again, in any order. A Dask DataFrame is only a recipe, and its files may have changed."""
        source = Source(engine, self.data, self.job.division.specification.bound_formula, "drop", extra)
        if sum(source.map_partitions(contents)) != self.contents:
            raise VbglmmError("The Dask DataFrame no longer gives the rows that were fitted. Fit the model again.")
        return source

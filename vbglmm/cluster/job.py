"""What every task of one fit is told, and the tasks that need nothing more."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.cluster.division import Division
from vbglmm.errors import VbglmmWarning
from vbglmm.inference.factorised import Factors
from vbglmm.inference.layout import Layout, arrange, factor_order
from vbglmm.inference.paper_settings import MeanField, Stochastic
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.methods import infer
from vbglmm.model import Model, Parameters
from vbglmm.model.build import build_model
from vbglmm.options import Options, Structured
from vbglmm.pieces import recombine
from vbglmm.pieces.partition import partition
from vbglmm.pieces.terms import Setting


@dataclass(frozen=True)
class Job:
    """`shapes` is as in `Pattern`, for all the groups, and `reach` as in `Census`."""

    division: Division
    parameters: Parameters
    shapes: tuple[tuple[int, int], ...]
    reach: Floats
    options: Options
    solver: str

    @property
    def setting(self) -> Setting:
        return Setting(self.parameters, self.solver, max(self.shapes, default=(0, 0))[0])

    def model(self, rows: pd.DataFrame) -> Model:
        return build_model(self.division.design(rows), self.parameters)

    def lay_out(self, rows: pd.DataFrame) -> Layout:
        return arrange(self.model(rows), factor_order(self.shapes))

    def fit_whole(self, rows: pd.DataFrame) -> tuple[Effects, tuple[Posterior, list[str]]]:
        """The only piece's posterior, and the warnings that the user would not see from a worker."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", VbglmmWarning)
            posterior = infer(self.model(rows), replace(self.options, pieces=self._pieces_a_task))
        return posterior.effects, (posterior, [str(each.message) for each in caught if each.category is VbglmmWarning])

    @property
    def _pieces_a_task(self) -> Literal[1, "auto"]:
        """The paper's own pieces are far too small for a task each."""
        return "auto" if self.options.pieces == "auto" and not isinstance(self.options.method, Structured) else 1

    def fit_once(self, settings: MeanField | Stochastic, rows: pd.DataFrame, number: int) -> list[Factors]:
        model, seed = self.model(rows), self.options.seed
        return [
            recombine.fit_piece(model.take(own)[0], settings, self.solver, seed, number + k * self.division.count)
            for k, own in enumerate(partition(model, self._pieces_a_task, seed))
        ]

"""What every task of one fit is told, and the tasks that need nothing more."""

from dataclasses import dataclass

import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.cluster.reading.division import Division
from vbglmm.inference.sweep.layout import Layout, arrange, factor_order
from vbglmm.model import Model, Parameters
from vbglmm.model.build import build_model
from vbglmm.options import Options
from vbglmm.pieces.propagation import Setting


@dataclass(frozen=True)
class Job:
    """`shapes` has each factor's (levels, effects a level) over all pieces, and `extent` each column's largest |x|.

    `units` counts the groups that are kept whole, or the rows if there are none.
    """

    division: Division
    parameters: Parameters
    shapes: tuple[tuple[int, int], ...]
    units: int
    extent: Floats
    options: Options

    @property
    def setting(self) -> Setting:
        return Setting(self.parameters, self.options.solver, max(self.shapes, default=(0, 0))[0])

    def model(self, rows: pd.DataFrame) -> Model:
        return build_model(self.division.design(rows), self.parameters)

    def lay_out(self, rows: pd.DataFrame) -> Layout:
        return arrange(self.model(rows), factor_order(self.parameters, self.shapes))

"""Values by row that a call is given, such as the times of a check, or the subgroups and weights of a mean."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Integers
from vbglmm.errors import DataError, VbglmmError, suggestion
from vbglmm.formula import COPY_ON_WRITE, Design, Table, is_lazy

_MOST_REMEMBERED = 5_000_000  # cells, or about 40 MB. A fit should not keep a larger table alive


def remembered(data: Any) -> Any:
    """A copy of a user's table that their later edits leave alone, or None if it is large.

    It lets a call name a column that the model does not use. It is neither saved nor pickled.
    """
    if isinstance(data, Mapping):
        cells = sum(len(values) for values in data.values() if hasattr(values, "__len__"))
        return {name: copy.copy(values) for name, values in data.items()} if cells <= _MOST_REMEMBERED else None
    if is_lazy(data) or np.prod(data.shape) > _MOST_REMEMBERED:
        return None
    return data.copy(deep=not COPY_ON_WRITE) if isinstance(data, pd.DataFrame) else copy.copy(data)


def may_list_columns(given: Any) -> bool:
    """Whether an argument has the form of a list of columns, each by its name or as a Series."""
    return isinstance(given, list | tuple) and all(isinstance(each, str | pd.Series) for each in given)


@dataclass(frozen=True)
class RowValues:
    """Reads values for the kept rows of a `design`. `data` is the table that it was made from, if that is at hand."""

    design: Design
    data: Any = None

    def __contains__(self, name: str) -> bool:
        return name in self.design.source or (self.data is not None and name in Table(self.data))

    def read(self, values: Any, argument: str) -> pd.Series:
        """A column by its name, or one value for each of the table's rows. The result is numbered from 0."""
        design = self.design
        if not isinstance(values, str):
            name = getattr(values, "name", None)
            column = Table(design.source).vector(values, f"{argument}=").rename(name if isinstance(name, str) else None)
        elif values in design.source:
            column = design.source[values]
        elif self.data is not None:
            column = Table(self.data).select([values], {})[values]
        else:
            raise VbglmmError(
                f"{argument}={values!r} names no column that the model uses.{suggestion(values, design.source)} This "
                f"fit keeps only those, so pass any other column itself, as in {argument}=data[{values!r}]."
            )
        column = column.reset_index(drop=True)
        return column[design.kept].reset_index(drop=True) if design.dropped else column

    def read_complete(self, values: Any, argument: str) -> pd.Series:
        """The same, for values that no row may lack."""
        column = self.read(values, argument)
        if missing := int(column.isna().sum()):
            what = f"{argument}=" if column.name is None else f"{column.name!r}, in {argument}=,"
            raise DataError(f"{what} is missing in {missing:,} of the rows. Fill it in, or leave those rows out.")
        return column.rename(argument) if column.name is None else column

    def subgroups(self, given: Any, argument: str) -> tuple[Integers, pd.Index]:
        """Each row's subgroup, and the subgroups' sorted labels, from a column, a list of columns, or labels by row."""
        is_list = may_list_columns(given) and (
            len(given) != len(self.design.kept) or all(each in self for each in map(str, given))
        )
        columns = [self.read_complete(each, argument) for each in (given if is_list else [given])]
        names = [column.name for column in columns]
        if not names or len(set(names)) < len(names):
            raise VbglmmError(f"{argument}= must name at least one column, and each only once.")
        try:
            grouped = pd.concat(columns, axis=1).groupby(names, observed=True, sort=True)
            codes = grouped.ngroup().to_numpy()
        except TypeError:
            raise DataError(f"The labels in {argument}= must be of one kind, such as numbers or text.") from None
        examples = np.empty(grouped.ngroups, np.intp)
        examples[codes] = np.arange(len(codes))
        labels = [column.iloc[examples].tolist() for column in columns]
        index = pd.MultiIndex.from_arrays(labels, names=names)
        return codes, index if len(names) > 1 else index.get_level_values(0)

"""Rows to predict, as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import DataError
from vbglmm.families import Family
from vbglmm.formula import OFFSETS, Design, Predictors, trials_nodes
from vbglmm.model import linear_predictor
from vbglmm.posterior import Posterior

Keys = NDArray[np.uint64]


@dataclass(frozen=True)
class PredictorRows:
    """η = X β + Σ values · b[codes] + offset. A negative code marks a group whose effect is integrated over.

    `codes` and `values` have an entry for each factor, or none when the effects are set to zero. The factors that are
    `smooths` are never set to zero or integrated over. Those that are `marginal` have none of their fitted effects. If
    levels are at places, `places` has those of the groups -1, -2 and so on. `keys` may have a hash of each one's label.
    `columns` are the design's. The factors that are `unused` have their effects set to zero.

    If the rows have several `predictors`, it is each of `by_predictor` that describes one η.
    """

    X: sparse.csr_array
    offset: Floats | None
    codes: tuple[Integers, ...]
    values: tuple[Floats, ...]
    smooths: tuple[int, ...] = ()
    marginal: tuple[int, ...] = ()
    places: Mapping[int, Floats] = field(default_factory=dict)
    columns: Mapping[str, Floats] = field(default_factory=dict)
    unused: tuple[int, ...] = ()
    keys: Mapping[int, Keys] = field(default_factory=dict)
    predictors: Predictors | None = None

    @classmethod
    def of(cls, design: Design, effects: str | Sequence[str] = "conditional") -> "PredictorRows":
        """The rows of a design, with one value of `effects` or one a factor. Unseen groups get -1, -2 and so on."""
        specifications = design.specification.groupings
        smooths = tuple(number for number, own in enumerate(specifications) if own.is_smooth)
        codes, values, marginal, unused, places = [], [], [], [], {}
        for number, grouping in enumerate(() if effects == "zero" and not smooths else design.groupings):
            choice = "conditional" if number in smooths else effects if isinstance(effects, str) else effects[number]
            if choice == "zero":
                grouping = replace(grouping, codes=np.zeros_like(grouping.codes), values=0.0 * grouping.values)
                unused.append(number)
            marginal += [number] * (choice == "marginal")
            if (fitted := specifications[number].places) is not None:
                new = fitted[:0] if grouping.new_places is None else grouping.new_places
                places[number] = np.vstack([fitted, new]) if choice == "marginal" else new
            values.append(grouping.values)
            known = 0 if choice == "marginal" else grouping.size
            all_known = known > 0 and not len(grouping.unseen)
            codes.append(
                grouping.codes
                if all_known
                else np.where(grouping.codes < known, grouping.codes, known - 1 - grouping.codes)
            )
        rows = cls(design.X, design.offset, tuple(codes), tuple(values), smooths, tuple(marginal), places)
        return replace(rows, columns=design.columns, unused=tuple(unused), predictors=design.specification.predictors)

    @cached_property
    def by_predictor(self) -> dict[str, "PredictorRows"]:
        """The rows of each predictor, by its name, in which the others' columns are zero."""
        if self.predictors is None:
            return {"": replace(self)}  # a copy, or the rows would hold themselves and wait for the garbage collector
        offsets = list(self.columns[OFFSETS].T) if OFFSETS in self.columns else [self.offset]
        found = {}
        for number, (name, offset) in enumerate(zip_longest(self.predictors.names, offsets)):
            is_own = self.predictors.fixed[self.X.indices] == number
            X = sparse.csr_array((self.X.data * is_own, self.X.indices, self.X.indptr), self.X.shape)
            values = tuple(
                own * (owners == number) for own, owners in zip(self.values, self.predictors.effects, strict=False)
            )
            found[name] = replace(self, X=X, offset=offset, values=values, predictors=None)
        return found

    def combined(
        self, family: Family, draw: Callable[["PredictorRows"], Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        """`Family.combine` of what a function makes of each predictor's rows, (n, draws). It must repeat its draws."""
        return family.combine({name: draw(own) for name, own in self.by_predictor.items()}, self.columns)

    def curves_as_fixed(self) -> "PredictorRows":
        """With the smooths' columns moved to the end of X, and the other factors' codes and values alone."""
        if not self.smooths:
            return self
        others = [number for number in range(len(self.codes)) if number not in self.smooths]
        X = sparse.hstack([self.X, *(sparse.csr_array(self.values[number]) for number in self.smooths)], format="csr")
        codes, values = tuple(self.codes[k] for k in others), tuple(self.values[k] for k in others)
        return PredictorRows(X, self.offset, codes, values, columns=self.columns)

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def take(self, rows: slice | Integers) -> "PredictorRows":
        offset = None if self.offset is None else self.offset[rows]
        codes, values = tuple(c[rows] for c in self.codes), tuple(v[rows] for v in self.values)
        columns = {name: part[rows] for name, part in self.columns.items()}
        return replace(self, X=self.X[rows], offset=offset, codes=codes, values=values, columns=columns)

    def known(self, number: int) -> tuple[Integers, Floats]:
        """A factor's codes and values, with zeros where the group is integrated over."""
        codes, values = self.codes[number], self.values[number]
        return (codes, values) if codes.min(initial=0) >= 0 else (np.maximum(codes, 0), values * (codes >= 0)[:, None])

    def is_extended(self, number: int) -> bool:
        """Whether a factor has groups at new places, whose effects rest on the fitted ones."""
        return number not in (*self.marginal, *self.unused) and len(self.places.get(number, ())) > 0

    def fitted_factors(self) -> list[int]:
        """The numbers of the factors whose fitted effects any row has."""
        return [
            number
            for number, codes in enumerate(self.codes)
            if number not in self.unused and codes.max(initial=-1) >= 0
        ]

    def only_unseen(self) -> "PredictorRows":
        """The rows whose η has nothing but the effects of unseen groups."""
        return replace(self, X=sparse.csr_array(self.X.shape), offset=None, unused=tuple(range(len(self.codes))))

    def unseen(self) -> list[tuple[int, Floats]]:
        """Each factor that has groups to integrate over, with its values, which are zero for the known groups."""
        return [
            (number, values * (codes < 0)[:, None])
            for number, (codes, values) in enumerate(zip(self.codes, self.values, strict=True))
            if codes.min(initial=0) < 0
        ]

    def predictor(self, beta: Floats, effects: list[Floats], *others: tuple[Integers, Floats, Floats]) -> Floats:
        """η, (n, draws), from β (p, draws), each factor's known effects (levels, u, draws), and any other terms."""
        known = ((*self.known(number), effects[number]) for number in range(len(self.codes)))
        return linear_predictor(self.X, beta, self.offset, chain(known, others))


def on_all_rows(design: Design, values: Floats) -> Floats:
    """Values for the kept rows, spread over all of the table's rows with NaN for the others."""
    if not design.dropped:
        return values
    spread = np.full((len(design.kept), *values.shape[1:]), np.nan)
    spread[design.kept] = values
    return spread


def observation_sizes(design: Design) -> Floats:
    """What a new observation needs besides its mean: a binomial's trials, a Gaussian's weights, and otherwise ones."""
    bound_formula, count = design.specification.bound_formula, design.X.shape[0]
    if bound_formula.family.weights_are_precisions and bound_formula.weights is not None:
        what, sizes, columns = "weights", design.weights, [bound_formula.weights]
    elif design.specification.encoding.weights_are_trials:
        what, sizes, columns = "trials", design.trials, [str(bound_formula.weights)]
    elif nodes := trials_nodes(bound_formula):
        what, sizes, columns = "trials", design.trials, bound_formula.columns_of(nodes)
    else:
        return np.ones(count)
    if sizes is not None:
        return np.where(sizes > 0.0, sizes, np.nan) if what == "weights" else sizes
    if not count or design.y is not None:
        return np.ones(count)
    source = "weights=" if columns == ["(weights)"] else " and ".join(f"the column {name!r}" for name in columns)
    what = "standard errors" if bound_formula.has_standard_errors else what
    raise DataError(f"This prediction depends on the {what}, which the new data lack. Give {source}.")


def quadratic_forms(values: Floats, covariances: Floats) -> Floats:
    """zᵀΣz, (n, draws), for rows z of `values` (n, u) and `covariances` (draws, u, u)."""
    products = (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)
    return np.maximum(products @ covariances.reshape(len(covariances), -1).T, 0.0)


def effect_covariances(posterior: Posterior, theta: Floats) -> list[Floats]:
    """By factor, the covariance of the user's effects at each θ, (draws, u, u)."""
    return [root @ root.transpose(0, 2, 1) for root in posterior.parameters.variance.user_roots(theta)]


def even_normals(generator: np.random.Generator, columns: int, count: int) -> Floats:
    """(columns, count) standard normals, each row a shuffle of evenly spaced quantiles, which has less noise."""
    return generator.permuted(np.tile(special.ndtri((np.arange(count) + 0.5) / count), (columns, 1)), axis=1)

"""A model as inference sees it: arrays, a family and priors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import Matrix
from vbglmm.families import Family, Response
from vbglmm.families.wrappers.correlated import GROUP, RESIDUAL, Correlated
from vbglmm.formula import Predictors
from vbglmm.model.errors import Errors
from vbglmm.model.fixed import FixedEffects
from vbglmm.model.variance import VarianceParameters
from vbglmm.priors.thresholds import Thresholds


@dataclass(frozen=True)
class Parameters:
    """All that describes β and θ. It holds no rows, so every piece of a data set shares it.

    It has `predictors` if a row has more than the one η.
    """

    family: Family
    fixed: FixedEffects
    variance: VarianceParameters
    predictors: Predictors | None = None

    @cached_property
    def thresholds(self) -> Thresholds | None:
        """Those of an ordinal response. They take the places of its intercept and of its family's part of θ."""
        return next((each for each in self.variance.of_family if isinstance(each, Thresholds)), None)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of what `report` gives."""
        names = self.fixed.names + self.variance.names
        if self.thresholds is None:
            return names
        first, *others = self.thresholds.names
        return first, *names[1 : len(names) - len(others)], *others

    @property
    def shown(self) -> slice:
        """The part of β that users see."""
        return slice(int(self.thresholds is not None), None)

    @cached_property
    def order(self) -> list[int]:
        """The places in `names`, in the order of tables, where the thresholds are together."""
        places = list(range(len(self.names)))
        if self.thresholds is not None:
            places.insert(len(places) - len(self.thresholds.names), places.pop(0))
        return places

    def report_matrix(self) -> Floats:
        """The (p + d, p + d) matrix by which `report` multiplies a row of β and natural θ."""
        return self.report(*np.split(np.eye(len(self.names)), [len(self.fixed.names)], axis=1))

    def report(self, beta: Floats, natural: Floats) -> Floats:
        """The parameters as users see them, (..., p + d), from the user's β and from θ on its natural scale."""
        values = np.concatenate([beta, natural], axis=-1)
        if self.thresholds is not None:
            places = self.order[-len(self.thresholds.names) :]
            values[..., places] = self.thresholds.reported(values[..., 0], values[..., places[1:]])
        return values

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        return (
            dict(list(zip(self.fixed.names, self.fixed.prior_texts, strict=True))[self.shown])
            | self.variance.describe_priors()
        )


@dataclass(frozen=True)
class Factor:
    """A grouping factor: row j adds values[j] · b[codes[j]] to η, where b is (levels, u)."""

    codes: Integers
    values: Floats
    levels: int

    @property
    def width(self) -> int:
        return int(self.values.shape[1])


def linear_predictor(
    X: Matrix, beta: Floats, offset: Floats | float | None, terms: Iterable[tuple[Integers, Floats, Floats]] = ()
) -> Floats:
    """η = X β + offset + Σ values · effects[codes], over terms of (codes (n,), values (n, u), effects (levels, u)).

    β and the effects may have a last axis of draws, and then so has η.
    """
    eta, draws = np.asarray(X @ beta), (..., None) if beta.ndim > 1 else (...,)
    if offset is not None:
        eta += np.asarray(offset)[draws]
    for codes, values, effects in terms:
        for column in range(values.shape[1]):
            eta += values[:, column][draws] * effects[codes, column]
    return eta


@dataclass(frozen=True)
class Model:
    """η = X β + Σ factors + offset, with X and the factors' values in the user's coordinates."""

    parameters: Parameters
    response: Response
    X: sparse.csr_array
    factors: tuple[Factor, ...]
    offset: Floats | None

    @property
    def rows(self) -> int:
        return len(self.response.y)

    def under(self, parameters: Parameters) -> "Model":
        """The same rows under these parameters. If they are its own, it keeps what it has computed."""
        return self if parameters is self.parameters else replace(self, parameters=parameters)

    @cached_property
    def errors(self) -> Errors | None:
        """The rows' errors together, if they are correlated."""
        family, response = self.parameters.family, self.response
        if not isinstance(family, Correlated):
            return None
        return Errors(family, self.parameters.variance, response.columns, response.weights)

    @property
    def dividers(self) -> dict[str, Factor]:
        """By name, everything whose groups tie rows together: the factors, and then any groups of correlated errors."""
        found = {term.name: factor for term, factor in zip(self.parameters.variance.terms, self.factors, strict=True)}
        if RESIDUAL in self.response.columns:
            groups, codes = np.unique(self.response.columns[RESIDUAL][:, GROUP], return_inverse=True)
            found[f"{RESIDUAL}="] = Factor(codes, np.empty((self.rows, 0)), len(groups))
        return found

    def log_likelihood(self, eta: Floats, theta: Floats, columns: Mapping[str, Floats] | None = None) -> Floats:
        """Each row's, (N, n), at draws of η, (N, n), and of θ. A correlated error is taken given all the others.

        With several predictors, η and the `columns` are what `Family.combine` makes of them.
        """
        family = self.parameters.family
        if self.errors is None:
            response = self.response if columns is None else replace(self.response, columns=columns)
            return family.log_likelihood(response, eta, self.parameters.variance.auxiliary_values(theta)[:, :, None])
        targets = family.normal_rows(self.response).targets
        surprises, sds = self.errors.leave_one_out(theta, (targets - eta).T)
        return family.plain.log_likelihood(self.response.unweighted(), targets - surprises.T, [sds.T])

    def working_values(self, number: int) -> Floats:
        """The (n, u) columns that multiply the working effects of factor `number`."""
        values, to_user = self.factors[number].values, self.parameters.variance.to_user[number]
        return values if np.array_equal(to_user, np.eye(len(to_user))) else values @ to_user

    def take(self, rows: Integers) -> tuple["Model", list[Integers]]:
        """The model of some rows, and for each factor the old numbers of the levels that occur in them.

        Related levels are all kept, since those with no rows still tie the others together.
        """
        factors, kept = [], []
        for factor, term in zip(self.factors, self.parameters.variance.terms, strict=True):
            levels, codes = np.arange(factor.levels), factor.codes[rows]
            if term.among is None:
                levels, codes = np.unique(codes, return_inverse=True)
            factors.append(Factor(codes.astype(np.int32), factor.values[rows], len(levels)))
            kept.append(levels)
        offset = None if self.offset is None else self.offset[rows]
        return Model(self.parameters, self.response.take(rows), self.X[rows], tuple(factors), offset), kept

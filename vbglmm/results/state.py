"""What a fit holds. Storage and comparison need only this, so `Fit` can call them."""

from dataclasses import dataclass
from typing import Any

from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import Design, Specification
from vbglmm.model import Parameters
from vbglmm.options import Options
from vbglmm.posterior import MixturePosterior, Posterior
from vbglmm.posterior.independent import POOLED, PRIOR
from vbglmm.results.shared_draws import SharedDraws


@dataclass(frozen=True)
class AbsentRows:
    """Stands in for the design of a fit that does not hold its rows. `reason` completes "This fit has no rows: "."""

    specification: Specification
    nobs: int
    dropped: int
    reason: str


class FitState:
    """A posterior with its rows and options, and the attributes that are read straight from them."""

    _table: Any = None  # a copy of the user's whole table, if it is remembered

    def __init__(
        self, *, design: Design | AbsentRows, posterior: Posterior, options: Options, table: Any = None
    ) -> None:
        self._rows, self._specification = design, design.specification
        self._posterior, self._options = posterior, options
        self._table = table

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit of {self.formula!r}: {self.family}, {self.nobs:,} rows{state}>"

    @property
    def formula(self) -> str:
        """The formula as it was typed."""
        return self._specification.formula

    @property
    def family(self) -> str:
        """The family's name."""
        return self._posterior.parameters.family.name

    @property
    def link(self) -> str:
        """The link's name. For several responses, it lists theirs if those differ."""
        family = self._posterior.parameters.family
        names = [own.link.name for own in (family.families if isinstance(family, Several) else [family])]
        return names[0] if len(set(names)) == 1 else ", ".join(names)

    @property
    def converged(self) -> bool:
        """Whether the posterior passed every check. If not, `summary()` says which failed."""
        return self._posterior.converged

    @property
    def nobs(self) -> int:
        """The number of rows used. For pooled fits, it is that of one imputation."""
        rows = self._rows.nobs if isinstance(self._rows, AbsentRows) else int(self._rows.X.shape[0])
        return rows // self._copies

    @property
    def log_evidence(self) -> float:
        """The variational estimate of the log of the marginal likelihood, also for a fit that was then sampled.

        It is NaN for a sampled fit whose variational fit failed.
        """
        return self._posterior.log_evidence

    @property
    def elbo(self) -> float:
        """Another name for `log_evidence`. It is a lower bound only under the paper's methods."""
        return self.log_evidence

    @property
    def priors(self) -> dict[str, str]:
        """Each parameter's prior, in words."""
        return self._posterior.parameters.describe_priors()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the fit went: its method, solver and counts, the "problems" of convergence, and any other "doubts"."""
        posterior = self._posterior
        return {**posterior.diagnostics, "problems": posterior.problems, "doubts": posterior.doubts}

    @property
    def design(self) -> Design:
        """The fitted rows, with the sparse model matrices `X` and `Z`."""
        if isinstance(self._rows, AbsentRows):
            raise VbglmmError(f"This needs the fitted rows, and this fit has none: {self._rows.reason}")
        return self._rows

    @property
    def _parameters(self) -> Parameters:
        return self._posterior.parameters

    @property
    def _copies(self) -> int:
        """How many times the rows hold each observation: once, or for pooled fits once for each imputation."""
        return int(self.diagnostics.get("imputations", 1))

    @property
    def _rows_if_held(self) -> Design | None:
        return self._rows if isinstance(self._rows, Design) else None

    def _group_counts(self) -> dict[str, int]:
        """Each grouping factor's number of levels."""
        pairs = zip(self._rows.specification.groupings, self._posterior.effect_shapes, strict=True)
        return {own.name: levels - own.hidden for own, (levels, _) in pairs if not own.is_smooth}

    def _shared(self, count: int, seed: int, name: str = "draws") -> SharedDraws:
        """The draws that every call gives for this `count`, an argument of that `name`, and this seed."""
        fitted = self._rows_if_held if isinstance(self._posterior, MixturePosterior) else None
        return SharedDraws(self._posterior, check_count(name, count), check_count("seed", seed, 0), fitted)

    def _require_whole(self, call: str) -> None:
        """Refuse a call about the whole model, if this is one part of it."""
        if (part := self._rows.specification.part) is not None:
            raise VbglmmError(f"{call} needs the whole fit, and this is its part {part.name!r}.")

    def _require_response(self, call: str) -> None:
        """Refuse a call about the response, if this is a part that has none."""
        if (part := self._rows.specification.part) is not None and not part.is_response:
            self._require_whole(call)

    def _require_own_data(self, call: str) -> None:
        """Refuse a call that holds the posterior against its own response, unless it was fitted to that."""
        self._require_response(call)
        method = self.diagnostics["method"]
        if method == PRIOR:
            raise VbglmmError(f"{call} needs a fit to data, and these are draws from the prior. Use the fit itself.")
        if method == POOLED:
            raise VbglmmError(f"{call} needs a fit to one data set, and this one is pooled. Use each imputation's own.")

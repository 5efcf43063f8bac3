"""What a marginal mean does with each grouping factor's effects."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from vbglmm.errors import VbglmmError, warn
from vbglmm.formula import Design, MembershipSpecification, Specification, listing
from vbglmm.results.means.reference_grid import covariate_columns, group_columns
from vbglmm.results.predict.chosen_terms import ChosenTerms, read_effects
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.shared_draws import labelled_rows


@dataclass(frozen=True)
class AveragedEffects:
    """For each factor, one of `choices`: "conditional", "marginal" or "zero". Only the chosen `terms` count, if any."""

    specification: Specification
    choices: tuple[str, ...]
    terms: ChosenTerms | None = None

    @classmethod
    def read(
        cls, specification: Specification, effects: str | Sequence[str], by: Collection[str], within: Collection[str]
    ) -> "AveragedEffects":
        """From the argument `effects`, and the columns that `by` sets and that `within` divides by.

        Setting a grouping column means nothing without that factor's own effects, so it always brings them.
        """
        chosen = read_effects(specification, effects)
        count = len(specification.groupings)
        if isinstance(chosen, ChosenTerms):
            choices = ["conditional" if mask.any() else "zero" for mask in chosen.masks]
        else:
            choices = [chosen] * count
        covariates = set(covariate_columns(specification))
        set_groups = set(by).intersection(group_columns(specification)) - covariates
        for number in range(count) if isinstance(chosen, str) else ():
            columns = set(group_columns(specification, [number]))
            if columns & set_groups and columns <= set_groups | covariates:
                choices[number] = "conditional"
        found = cls(specification, tuple(choices), chosen if isinstance(chosen, ChosenTerms) else None)

        for name in sorted(set_groups.difference(found.columns)):
            raise VbglmmError(
                f"by= sets the grouping column {name!r}, but no effects that are used depend on it alone. Set the "
                'other columns of its factor too, or use effects="conditional". For a group\'s rows, use within=.'
            )
        unused = set(within).intersection(group_columns(specification)).difference(covariates, found.columns)
        for name in sorted(unused) if chosen == "marginal" else ():
            warn(
                f"The effects of {name!r} are integrated over, so its groups' means differ only by their covariates. "
                'For each group\'s own mean, pass effects="conditional".'
            )
        return found

    @property
    def conditional(self) -> list[int]:
        """The numbers of the factors whose groups have their own effects. A smooth has no groups."""
        pairs = enumerate(zip(self.choices, self.specification.groupings, strict=True))
        return [number for number, (choice, own) in pairs if choice == "conditional" and not own.is_smooth]

    @property
    def integrated_memberships(self) -> list[int]:
        """The numbers of the `mm()` factors that are integrated over, whose variance follows each row's weights."""
        pairs = enumerate(zip(self.choices, self.specification.groupings, strict=True))
        return [
            number
            for number, (choice, own) in pairs
            if choice == "marginal" and isinstance(own, MembershipSpecification)
        ]

    @property
    def columns(self) -> list[str]:
        """The grouping columns that must be read."""
        return group_columns(self.specification, self.conditional)

    @property
    def are_fitted(self) -> bool:
        """Whether any fitted effects are used."""
        return bool(self.conditional) or any(own.is_smooth for own in self.specification.groupings)

    def rows(self, design: Design) -> PredictorRows:
        """The rows of a design in which the groups of the `conditional` factors were read."""
        for number in self.conditional:
            grouping = design.groupings[number]
            if self.specification.groupings[number].places is not None and len(grouping.unseen):
                raise VbglmmError(
                    f"These means need {grouping.name} where it was not fitted, as at {grouping.unseen.tolist()[0]!r}. "
                    'Use effects="marginal" with no grouping column in by=, give each group its own rows with '
                    "within=, or average the columns of predict(newdata, draws=n)."
                )
        if self.terms is not None:
            pairs = zip(design.groupings, self.terms.masks, strict=True)
            design = replace(design, groupings=tuple(replace(own, values=own.values * mask) for own, mask in pairs))
        return labelled_rows(design, self.choices, self.conditional)


def warn_of_group_covariates(fitted: Design, set_groups: Collection[str], by: Collection[str]) -> None:
    """Warn if `by` sets a grouping column, but not a covariate that belongs to its groups, such as their arm.

    The means are then those of each group under every arm, which are easily taken for the groups' own.
    """
    covariates = covariate_columns(fitted.specification)
    others = [name for name in covariates if name not in by and name in fitted.data]
    for group in set_groups if others else ():
        grouped = fitted.data.groupby(group, observed=True, sort=False)
        if grouped.ngroups == len(fitted.data):  # with a row for each group, every covariate would be named
            continue
        is_constant = grouped[others].nunique().max() == 1
        if own := [name for name in others if is_constant[name] and fitted.data[name].nunique() > 1]:
            warn(
                f"Each group of {group!r} has one value of {listing(own)}. by= averages every group over all the "
                f"values, so these means leave out the differences that go with them. For each group's own mean, use "
                f'within={group!r}, effects="conditional".'
            )

"""What is found, as data, and the one warning that tells of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

_MAX_NAMES = 8


class Cause(Enum):
    """Why the likelihood sets no limit."""

    SEPARATION = auto()  # coefficients can grow without end, and fit no row worse
    NO_VARIANCE = auto()  # some rows are fitted exactly, so their scale can fall to zero
    LIKE_NOISE = auto()  # a term's effects do what the rows' own noise does
    NO_SCALE = auto()  # a term's effects may be all of a latent noise, which then sets no scale
    NO_RANGE = auto()  # the distances in the data are too short or too long, or they show no correlation
    REDUNDANT = auto()  # a term's variances stand in for each other, or the fixed effects do their work


@dataclass(frozen=True)
class Unidentified:
    """The `names` of parameters that only the prior holds, the `cause`, and sentences of `evidence` from the data."""

    names: tuple[str, ...]
    cause: Cause
    evidence: tuple[str, ...]


_CONSEQUENCES = {
    Cause.SEPARATION: "They give at most the direction of that effect, and the prior sets its size.",
    Cause.NO_VARIANCE: "A scale of zero fits best, and only the prior keeps it positive. Leave those rows out.",
    Cause.LIKE_NOISE: (
        "They tell only the total variance, and for each part the prior sets its size. Simplify that term, or hold "
        "one of the parts with a Fixed prior."
    ),
    Cause.NO_SCALE: (
        "They hardly limit it from above, and the fixed effects grow with it, so the priors set their size. Give it a "
        "prior of your own."
    ),
    Cause.NO_RANGE: "Its prior then matters, so give it one of your own, or simplify that term.",
    Cause.REDUNDANT: "Other values fit as well, so the prior decides. Simplify that term.",
}


def describe(findings: Sequence[Unidentified]) -> str:
    """One message, in which each cause has its evidence, its parameters and what follows from it."""
    sentences = list[str]()
    for cause in dict.fromkeys(finding.cause for finding in findings):
        own = [finding for finding in findings if finding.cause is cause]
        names = list(dict.fromkeys(name for finding in own for name in finding.names))
        more = f" and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
        sentences += dict.fromkeys(sentence for finding in own for sentence in finding.evidence)
        sentences += [f"The data cannot identify {', '.join(names[:_MAX_NAMES])}{more}.", _CONSEQUENCES[cause]]
    return " ".join(sentences)

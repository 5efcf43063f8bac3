"""What a fit has to say about itself, as data. Code acts on a finding's subject and severity, never on its words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from vbglmm.errors import ApproximationWarning, VbglmmWarning, warn


class Subject(Enum):
    """What a finding is about. The values are saved."""

    MODEL = "model"  # it holds for any method of fitting
    APPROXIMATION = "approximation"  # exact sampling would remove it
    CHAINS = "chains"  # it is of one run of the sampler


class Severity(Enum):
    """How a finding reaches the user. Each is in the summary. They rise in order, and the values are saved."""

    NOTE = "note"
    WARNING = "warning"
    FAILURE = "failure"  # the fit has not converged


@dataclass(frozen=True)
class Finding:
    """One thing that a fit has found, with a `message` of whole sentences for the user."""

    subject: Subject
    severity: Severity
    message: str


def note(message: str) -> Finding:
    """A fact about the model that belongs in its summary."""
    return Finding(Subject.MODEL, Severity.NOTE, message)


def caution(message: str) -> Finding:
    """A fault of the model or of its priors, which the exact posterior has too."""
    return Finding(Subject.MODEL, Severity.WARNING, message)


def doubt(message: str) -> Finding:
    """A reason to think that the approximation may be off."""
    return Finding(Subject.APPROXIMATION, Severity.WARNING, message)


def failure(message: str) -> Finding:
    """A reason why the approximation has not converged."""
    return Finding(Subject.APPROXIMATION, Severity.FAILURE, message)


def give_warnings(findings: Iterable[Finding]) -> None:
    """Warn of those of that severity. Whoever asked for the fit tells of its failures, and says which fit it was."""
    for finding in findings:
        if finding.severity is Severity.WARNING:
            warn(finding.message, ApproximationWarning if finding.subject is Subject.APPROXIMATION else VbglmmWarning)


def some_of(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and the number of the rest."""
    listed = ", ".join(names[:most])
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"

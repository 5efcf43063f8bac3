"""A posterior of either kind, as a part of the header and named arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.findings import Finding, Severity, Subject
from vbglmm.model import Parameters
from vbglmm.posterior import DrawsPosterior, MixturePosterior, Posterior
from vbglmm.results.storage.archive import Archive
from vbglmm.results.storage.mixture import read_mixture, read_moments, write_mixture, write_moments


def write_posterior(archive: Archive, posterior: Posterior) -> dict[str, Any]:
    """Put its arrays in the archive, and return its part of the header."""
    archive.put("history", posterior.history)
    shared = {
        "log_evidence": posterior.log_evidence,
        "findings": [write_finding(finding) for finding in posterior.findings],
        "diagnostics": posterior.diagnostics,
    }
    if isinstance(posterior, MixturePosterior):
        return {"kind": "mixture", **shared, **write_mixture(archive, posterior)}
    assert isinstance(posterior, DrawsPosterior)
    return {"kind": "draws", **shared, **_write_draws(archive, posterior)}


def read_posterior(archive: Archive, stored: Mapping[str, Any], parameters: Parameters) -> Posterior:
    """The reverse of `write_posterior`."""
    shared: dict[str, Any] = {
        "parameters": parameters,
        "log_evidence": float(stored["log_evidence"]),
        "history": archive.get("history", None),
        "findings": tuple(map(_read_finding, stored["findings"])),
        "diagnostics": dict(stored["diagnostics"]),
    }
    if stored["kind"] == "mixture":
        sizes = len(parameters.fixed.names), len(parameters.variance.names)
        return MixturePosterior(**shared, **read_mixture(archive, stored, *sizes))
    if stored["kind"] == "draws":
        return DrawsPosterior(**shared, **_read_draws(archive, stored, parameters))
    raise ValueError(f"its posterior is of the unknown kind {stored['kind']!r}")


def write_finding(finding: Finding) -> dict[str, str]:
    """A finding as JSON can carry it."""
    return {"subject": finding.subject.value, "severity": finding.severity.value, "message": finding.message}


def _read_finding(stored: Mapping[str, str]) -> Finding:
    return Finding(Subject(stored["subject"]), Severity(stored["severity"]), stored["message"])


def _write_draws(archive: Archive, posterior: DrawsPosterior) -> dict[str, Any]:
    archive.put("draws/beta", posterior.beta)
    archive.put("draws/theta", posterior.theta)
    archive.put("draws/complete", posterior.complete)
    for number, effects in enumerate(posterior.effects):
        archive.put(f"draws/effects_{number}", effects)
    write_moments(archive, posterior.moments)
    for name, values in posterior.statistics.items():
        archive.put(f"draws/statistics/{name}", values)
    return {"chains": posterior.chains, "statistics": list(posterior.statistics)}


def _read_draws(archive: Archive, stored: Mapping[str, Any], parameters: Parameters) -> dict[str, Any]:
    """The fields that a `DrawsPosterior` has of its own."""
    beta = _read_reals(archive, "draws/beta", None, len(parameters.fixed.names))
    complete = archive.codes("draws/complete", 0, len(beta), None)
    chains = stored["chains"]
    _check_chains(chains, len(beta), complete)
    effects = tuple(
        _read_reals(archive, f"draws/effects_{number}", len(complete), None, term.width)
        for number, term in enumerate(parameters.variance.terms)
    )
    is_independent = stored["diagnostics"]["method"] != "nuts"
    if not (is_independent or "diverging" in stored["statistics"]) or "effective_size" not in stored["diagnostics"]:
        raise ValueError("it lacks the diagnostics of its chains")
    return {
        "beta": beta,
        "theta": _read_reals(archive, "draws/theta", len(beta), len(parameters.variance.names)),
        "chains": chains,
        "complete": complete,
        "effects": effects,
        "moments": read_moments(archive, [(draws.shape[1], draws.shape[2]) for draws in effects]),
        "statistics": {name: archive.get(f"draws/statistics/{name}", len(beta)) for name in stored["statistics"]},
    }


def _read_reals(archive: Archive, name: str, *shape: int | None) -> Floats:
    values: Floats = archive.get(name, *shape)
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        raise ValueError(f"{name} has values that are not finite numbers")
    return values


def _check_chains(chains: object, count: int, complete: Integers) -> None:
    """Raise unless `count` draws make so many equal chains, and each has equally many `complete` ones, in order."""
    if not isinstance(chains, int) or not 0 < chains <= len(complete) or count % chains:
        raise ValueError(f"its draws do not make {chains!r} chains")
    by_chain = np.bincount(complete // (count // chains), minlength=chains)
    if np.ptp(by_chain) or (np.diff(complete) <= 0).any():
        raise ValueError("draws/complete does not number the chains' draws evenly")

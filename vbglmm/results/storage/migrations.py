"""Brings what an earlier release wrote up to the present format, one version at a time."""

import math
from typing import Any

import numpy as np

from vbglmm.findings import failure, note
from vbglmm.model.fixed import WorkingColumns
from vbglmm.model.fixed_priors import independent_prior
from vbglmm.priors import Priors
from vbglmm.priors.bounded import Steps
from vbglmm.results.storage.archive import Archive
from vbglmm.results.storage.parameters import read_distribution, write_fixed, write_parameter
from vbglmm.results.storage.posterior import write_finding


def migrate(header: dict[str, Any], archive: Archive) -> None:
    """Change a file's header and arrays in place."""
    for step in (_from_version_1, _from_version_2)[header["version"] - 1 :]:
        step(header, archive)


def _from_version_1(header: dict[str, Any], archive: Archive) -> None:
    """Its priors were by column, its working columns only centred, and its factorizations all of one kind."""
    header["posterior"]["factorization"] = "cholesky"
    archive.put("effects/factorizations", archive.get("effects/factor"))
    header["options"]["priors"]["by_column"] = True
    parameters = header["parameters"]
    header["specification"]["link"] = parameters["link"]
    fixed = parameters["fixed"]
    centre, *prior = (np.array(fixed[key], dtype=float) for key in ("centre", "prior_mean", "prior_sd", "prior_origin"))
    columns = WorkingColumns(fixed["intercept"], centre)
    parameters["fixed"] = write_fixed(archive, independent_prior(tuple(fixed["names"]), columns, *prior))
    terms: dict[int, dict[str, Any]] = {}
    for block in parameters.pop("blocks"):
        to_user = np.eye(len(block["columns"]))
        to_user[0] -= block.pop("centre")
        block |= {"to_user": to_user, "orthonormal": False, "kind": "unstructured"}
        terms.setdefault(block["factor"], {"name": block["group"], "within": []})["within"].append(block)
    parameters["terms"] = list(terms.values())
    parameters["held"], parameters["arguments"] = {}, []
    parameters["auxiliary"] = []  # a family had at most one parameter
    if scale := parameters.pop("dispersion"):
        scale["prior_on_power"] = scale.pop("prior_on_scale")
        parameters["auxiliary"].append(scale | {"transform": "Logarithm", "typical": math.log(scale["typical"])})


def _from_version_2(header: dict[str, Any], archive: Archive) -> None:
    """Its posteriors were all variational, and had sentences in place of findings. Formulas' coefficients had cells."""
    posterior = header["posterior"]
    posterior["kind"] = "mixture"
    posterior["is_factorised"] = header["options"]["method"] != "structured"
    posterior["log_evidence"] = posterior.pop("elbo")
    findings = [*map(failure, posterior.pop("problems")), *map(note, posterior.pop("notes"))]
    posterior["findings"] = [write_finding(finding) for finding in findings]
    without_piece = posterior["diagnostics"].pop("without_piece", None)
    posterior["without_piece"] = archive.put(
        "without_piece", None if without_piece is None else np.array(without_piece)
    )
    for owned in header["parameters"]["auxiliary"]:
        owned.pop("cells", None)
    for term in header["parameters"]["terms"]:
        _give_parameters_to_levels(term)
    for grouping in header["specification"]["groupings"]:
        if "times" in grouping:
            grouping["sites"] = grouping.pop("times")
            grouping["groups"] = grouping.pop("series")


def _give_parameters_to_levels(term: dict[str, Any]) -> None:
    """A series' `rho` belonged to its covariance, and a block with one correlation said how many variables it had."""
    for block in term["within"]:
        block.pop("correlated", None)
        block.pop("typical_correlation", None)
    if "among" not in term:
        return
    term["among"]["parameters"] = []
    block = term["within"][0]
    if block["kind"] == "ar1":
        name = block.pop("labels")[-1]
        priors = Priors({name: read_distribution(block.pop("correlation_prior"))})
        rho = Steps(block.pop("step", 1.0), block.pop("typical_gap", 1.0)).correlation(name, priors)
        term["among"]["parameters"].append(write_parameter(rho))
        block |= {"kind": "isotropic", "prior": block.pop("sd_priors")[0]}

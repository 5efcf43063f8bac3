"""A fit as one file. Every later release must go on reading what this one writes: see `migrations`."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from vbglmm.errors import VbglmmError
from vbglmm.formula import Design, Specification
from vbglmm.options import METHODS, Options
from vbglmm.results.state import AbsentRows, FitState
from vbglmm.results.storage.archive import Archive
from vbglmm.results.storage.design import read_design, write_design
from vbglmm.results.storage.migrations import migrate
from vbglmm.results.storage.parameters import read_parameters, read_priors, write_parameters, write_priors
from vbglmm.results.storage.posterior import read_posterior, write_posterior


def save(fit: FitState, path: str | os.PathLike[str], rows: bool) -> None:
    """Write a fit, with its rows if they are wanted and it has them."""
    archive, options, (formula, levels) = Archive(), fit._options, fit._specification.to_state()
    has_rows = rows and isinstance(fit._rows, Design)
    header = {
        "nobs": fit.nobs * fit._copies,
        "dropped": fit._rows.dropped,
        "specification": formula,
        "levels": {name: archive.put(f"levels/{name}", values) for name, values in levels.items()},
        "options": {
            "priors": write_priors(options.priors),
            "method": next(name for name, kind in METHODS.items() if isinstance(options.method, kind)),
            "settings": asdict(options.method),
            "solver": options.solver,
            "pieces": options.pieces,
            "seed": options.seed,
        },
        "parameters": write_parameters(archive, fit._posterior.parameters),
        "posterior": write_posterior(archive, fit._posterior),
        "rows": write_design(archive, fit.design) if has_rows else None,
    }
    archive.write(path, header, _restore)


def read(path: str | os.PathLike[str], context: Mapping[str, Any] | None) -> FitState:
    """The inverse of `save`. `context` gives back the functions that the formula was given."""
    header, archive = Archive.read(path)
    try:
        migrate(header, archive)
        return _restore(header, archive, context)
    except VbglmmError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise VbglmmError(f"{os.fspath(path)!r} is damaged: {error!r}.") from error


def _restore(header: Mapping[str, Any], archive: Archive, context: Mapping[str, Any] | None = None) -> FitState:
    levels = {name: archive.get(key) for name, key in header["levels"].items()}
    specification = Specification.from_state(header["specification"], levels, context)
    posterior = read_posterior(
        archive, header["posterior"], read_parameters(archive, header["parameters"], specification)
    )
    if posterior.parameters.fixed.names != specification.fixed_names:
        raise ValueError("its formula and its posterior have different fixed effects")
    if posterior.effect_shapes != tuple((own.size, len(own.columns)) for own in specification.groupings):
        raise ValueError("its formula and its posterior have different random effects")
    stored = header["options"]
    method = METHODS[stored["method"]](**stored["settings"])
    options = Options(read_priors(stored["priors"]), method, stored["solver"], stored["pieces"], stored["seed"])
    design: Design | AbsentRows
    if header["rows"] is None:
        reason = "it was saved without them. Give newdata where that is possible, or save it with rows=True."
        design = AbsentRows(specification, header["nobs"], header["dropped"], reason)
    else:
        design = read_design(archive, header["rows"], specification)
    return FitState(design=design, posterior=posterior, options=options)

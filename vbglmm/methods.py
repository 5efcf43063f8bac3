"""From a model and options to a posterior, by whichever method they name."""

from collections.abc import Callable

from vbglmm._jit.threads import blas_threads
from vbglmm.inference.caveats import add_caveats, shrinkage
from vbglmm.inference.posterior import Posterior
from vbglmm.inference.skew import correct_skew
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import choose_solver
from vbglmm.model import Model
from vbglmm.options import Options, Structured
from vbglmm.pieces.engine import Engine, Threads
from vbglmm.pieces.partition import partition, pieces_for_model, pilot_sample


def infer(
    model: Model, options: Options, report: Callable[[], None] = lambda: None, engine: Engine | None = None
) -> Posterior:
    """Fit a model whose rows are in memory. `report` is called now and then, to show progress.

    With an `engine`, the model is divided whether or not the options ask for it, and the pieces are fitted there.
    """
    method, solver, seed, count = options.method, choose_solver(options.solver), options.seed, options.pieces
    if (count is None and engine is not None) or (count == "auto" and isinstance(method, Structured)):
        count = pieces_for_model(model, isinstance(method, Structured))
    parts = [] if count is None else partition(model, count, seed)
    with blas_threads(1):
        if isinstance(method, Structured):
            if len(parts) < 2:
                sample = None if method.thorough else pilot_sample(model, seed)
                posterior = fit_structured(model, solver, method.thorough, seed, report, sample)
            else:
                from vbglmm.pieces.structured import fit_divided

                posterior = fit_divided(engine or Threads(), model, parts, solver, method.thorough, seed, report)
            posterior = correct_skew(model, posterior, solver, report)
            return add_caveats(posterior, shrinkage(model, posterior.population, posterior.effects))
        from vbglmm.inference.paper import fit_paper
        from vbglmm.pieces.recombine import finish, fit_piece, fit_recombined

        if len(parts) < 2:
            return fit_paper(model, method, solver, seed, report)
        if engine is None:
            return fit_recombined(model, parts, method, solver, seed, report)
        models = engine.put([model.take(rows)[0] for rows in parts])
        factors = engine.gather(lambda piece, k: fit_piece(piece, method, solver, seed, k), models, range(len(parts)))
        return finish(model, factors, method.scale, solver)

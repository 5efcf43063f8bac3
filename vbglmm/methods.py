"""From a model and options to a posterior, by whichever method they name."""

from collections.abc import Callable

from vbglmm.compiled import blas_threads
from vbglmm.inference.posterior import Posterior
from vbglmm.inference.structured import fit_structured
from vbglmm.linalg.solvers import choose_solver
from vbglmm.model import Model
from vbglmm.options import Options, Structured


def infer(model: Model, options: Options, report: Callable[[], None] = lambda: None) -> Posterior:
    """Fit a model whose rows are in memory. `report` is called now and then, to show progress."""
    method, solver = options.method, choose_solver(options.solver)
    with blas_threads(1):
        if isinstance(method, Structured) and options.pieces is not None:
            from vbglmm.pieces.structured import fit_divided

            return fit_divided(model, options.pieces, solver, method.thorough, options.seed, report)
        if isinstance(method, Structured):
            return fit_structured(model, solver, method.thorough, options.seed, report)
        if options.pieces is not None:
            from vbglmm.pieces.partition import partition
            from vbglmm.pieces.recombine import fit_recombined

            parts = partition(model, options.pieces, options.seed)
            return fit_recombined(model, parts, method, solver, options.seed, report)
        from vbglmm.inference.paper import fit_paper

        return fit_paper(model, method, solver, options.seed, report)

"""The model between a design and inference: rows as arrays, and parameters with their priors."""

from vbglmm.model.model import Factor, Model, Parameters, linear_predictor

__all__ = ["Factor", "Model", "Parameters", "linear_predictor"]

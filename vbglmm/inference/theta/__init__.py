"""Explores q(θ) ∝ exp(L(θ)) p(θ), given only its values and gradients."""

from vbglmm.inference.theta.explore import Exploration, explore
from vbglmm.inference.theta.mode import Mode, find_mode

__all__ = ["Exploration", "Mode", "explore", "find_mode"]

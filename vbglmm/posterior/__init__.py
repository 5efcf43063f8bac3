"""A fitted posterior: the interface that results use, and its two kinds, a variational mixture and plain draws."""

from vbglmm.posterior.base import EffectMoments, JointDraws, Posterior
from vbglmm.posterior.draws import DrawsPosterior
from vbglmm.posterior.mixture import MixturePosterior

__all__ = ["DrawsPosterior", "EffectMoments", "JointDraws", "MixturePosterior", "Posterior"]

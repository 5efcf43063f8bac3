"""The correlations of `residual=`: of the errors within a group, given their times or visits."""

from vbglmm.covariance.residuals.base import Correlation, Groups, Schedule
from vbglmm.covariance.residuals.exchangeable import Exchangeable
from vbglmm.covariance.residuals.independent import Independent
from vbglmm.covariance.residuals.patterned import ByLag, ByPair
from vbglmm.covariance.residuals.serial import Autoregression, Decay

CORRELATIONS: dict[str, type[Correlation]] = {
    "us": ByPair,
    "ar1": Autoregression,
    "ou": Decay,
    "cs": Exchangeable,
    "toep": ByLag,
}

__all__ = ["CORRELATIONS", "ByPair", "Correlation", "Groups", "Independent", "Schedule"]

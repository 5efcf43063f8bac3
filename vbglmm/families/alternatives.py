"""What to try when a family fails a check."""

from collections.abc import Collection
from enum import Enum

from vbglmm.families.base import Family


class Fault(Enum):
    """What a check may find wrong. The values are its words for the user."""

    TOO_LITTLE_SPREAD = "too little spread"
    TOO_MUCH_SPREAD = "too much spread"
    TOO_FEW_ZEROS = "too few zeros"
    TOO_MANY_ZEROS = "too many zeros"
    HEAVY_TAILS = "heavy tails"
    EXTREME_ROW = "an extreme row"
    SERIAL_CORRELATION = "serial correlation"
    SMALL_BASIS = "k is too small"


_WIDER = {
    "poisson": 'family="negativebinomial" or "nbinom1"',
    "binomial": 'family="betabinomial"',
    "negativebinomial": 'family="nbinom1", or dispersion="~ x"',
    "nbinom1": 'family="negativebinomial", or dispersion="~ x"',
    "truncated_poisson": 'family="truncated_nbinom2" or "truncated_nbinom1"',
    "truncated_nbinom2": 'family="truncated_nbinom1", or dispersion="~ x"',
    "truncated_nbinom1": 'family="truncated_nbinom2", or dispersion="~ x"',
}
_TRUNCATED = {"poisson": "truncated_poisson", "negativebinomial": "truncated_nbinom2", "nbinom1": "truncated_nbinom1"}
_HEAVIER = _WIDER | {
    "gaussian": 'family="student", a transformed response, or dispersion="~ x"',
    "gamma": 'family="lognormal", or dispersion="~ x"',
    "inverse_gaussian": 'family="lognormal", or dispersion="~ x"',
    "tweedie": 'family="lognormal" with hurdle="~ 1", or dispersion="~ x"',
    "weibull": 'family="lognormal", or dispersion="~ x"',
    "lognormal": 'family="student" for the log of the response, or dispersion="~ x"',
}
_HEAVIER_IF_CORRELATED = 'a transformed response, or family="student" with the structure as a term of the formula'
_MORE_TERMS = "a covariate or a random slope that the model lacks"


def what_to_try(family: Family, faults: Collection[Fault], *, has_any_zero: bool = True) -> str:
    """One step, since one fault often trips several checks.

    A hurdle can be fitted only if the response `has_any_zero`.
    """
    name, arguments = family.name, family.arguments
    can_hurdle = not family.support.has_trials and "hurdle" not in arguments and has_any_zero
    hurdle = 'hurdle="~ 1" in place of zero=' if "zero" in arguments else 'hurdle="~ 1"'
    zeros = 'zero="~ 1"' + ' or hurdle="~ 1"' * can_hurdle
    if {"zero", "hurdle"}.intersection(arguments):
        zeros = "covariates in the formula for the zeros"
    if "se" in arguments and Fault.TOO_LITTLE_SPREAD in faults:
        return "Make sure that se= holds standard errors, and that no two rows share their subjects."
    if "se" in arguments:
        return f"Look at the farthest rows and their standard errors. Try an effect for each row, or {_MORE_TERMS}."
    if family.plain.support.has_zero_mass and {Fault.TOO_FEW_ZEROS, Fault.TOO_MANY_ZEROS}.intersection(faults):
        return 'Try dispersion="~ x", or family="gamma"' + ' with hurdle="~ x"' * has_any_zero + "."
    if Fault.TOO_FEW_ZEROS in faults and not has_any_zero and name in _TRUNCATED:
        return f'No count is zero. If a zero could never have been recorded, use family="{_TRUNCATED[name]}".'
    if Fault.TOO_MUCH_SPREAD in faults:
        step = f"Try {_WIDER.get(name, _MORE_TERMS)}, and check again."
        return step + f" If there are still too many zeros, add {zeros}." * (Fault.TOO_MANY_ZEROS in faults)
    if Fault.TOO_MANY_ZEROS in faults:
        return f"Add {zeros}, and check again."
    if Fault.TOO_FEW_ZEROS in faults and Fault.TOO_LITTLE_SPREAD not in faults and can_hurdle:
        return f"Try {hurdle}."
    if Fault.TOO_LITTLE_SPREAD in faults or Fault.TOO_FEW_ZEROS in faults:
        step = "The intervals are likely to be too wide."
        if family.support.is_discrete and name != "ordinal":
            step += ' For a few distinct counts try family="ordinal", and for large ones "gaussian".'
        return step + f" If zeros are few, try {hurdle}." * (Fault.TOO_FEW_ZEROS in faults and can_hurdle)
    heavier = _HEAVIER_IF_CORRELATED if "residual" in arguments else _HEAVIER.get(name, _MORE_TERMS)
    return f"Look for errors in the farthest rows. If they are right, try {heavier}."

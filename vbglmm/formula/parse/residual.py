"""The argument `residual=`, such as "us(visit | id, by = arm)"."""

from typing import NamedTuple

from vbglmm.errors import FormulaError, suggestion
from vbglmm.formula.parse.special import crossed_variables, split_arguments
from vbglmm.formula.syntax import Node, Product, brief, parse

AT_VISITS = ("us", "cs", "toep")
IN_TIME = ("ar1", "ou")
_KINDS = (*AT_VISITS, *IN_TIME)
_HETEROGENEOUS = 'Write {}(), and dispersion="~ visit" for an SD at each visit.'
_ADVICE = {
    **dict.fromkeys(("un", "unstr", "corSymm"), "Write us()."),
    **dict.fromkeys(("ar", "corAR1"), "Write ar1()."),
    **dict.fromkeys(("sp_exp", "corCAR1", "corExp", "exp"), "Write ou(), or for space put gp(x, y) in the formula."),
    **dict.fromkeys(("cosy", "corCompSymm"), "Write cs()."),
    **{f"{kind}h": _HETEROGENEOUS.format(kind) for kind in ("ar1", "cs", "toep")},
    **dict.fromkeys(("gp", "bym2"), "It goes in the formula."),
    "diag": 'For independent errors with an SD at each visit, use dispersion="~ visit" alone.',
}


class Residual(NamedTuple):
    """A correlation of this `kind` among the rows of each `group`, by their `time` or visit, for each level of `by`."""

    kind: str
    time: Node
    group: Product
    by: Node | None

    @property
    def variables(self) -> Product:
        return self.time, *self.group, *([] if self.by is None else [self.by])

    @property
    def name(self) -> str:
        """For a message."""
        group = ":".join(node.name for node in self.group)
        arms = "" if self.by is None else f", by = {self.by.name}"
        return f"residual={self.kind}({' | '.join(filter(None, (self.time.name, group)))}{arms})"


def read_residual(text: object) -> Residual:
    """The parts of the argument. A leading ~ is allowed, and so is glmmTMB's `0 +` before the visit."""
    example = '"us(visit | id)" or "ar1(time | id, by = arm)"'
    if not isinstance(text, str):
        raise FormulaError(f"residual= takes a string such as {example}, not a {type(text).__name__}.")
    try:
        call = parse(text.strip().removeprefix("~")).bare
    except FormulaError as error:
        raise FormulaError(f"In residual=: {error}") from None
    if call.kind != "call" or call.value not in _KINDS:
        name = str(call.value) if call.kind in ("call", "name") else ""
        advice = f" {_ADVICE[name]}" if name in _ADVICE else suggestion(name, _KINDS) * (name not in _KINDS)
        raise FormulaError(
            f"residual= takes one call of {', '.join(_KINDS[:-1])} or {_KINDS[-1]}, such as {example}, not "
            f"{brief(text)!r}.{advice}"
        )
    noun = "time" if call.value in IN_TIME else "visit"
    usage = f"{call.value}({noun} | id, by = arm)"
    positional, named = split_arguments(call, ("by",), usage)
    has_bar = len(positional) == 1 and positional[0].labels == ("|",)
    if not has_bar and (len(positional) != 1 or call.value in AT_VISITS):
        raise FormulaError(f"In residual=: {brief(call.text)} needs a {noun}, a bar and a group, as in {usage}.")
    time, *group = positional[0].children if has_bar else positional
    if group and group[0].bare.joins("/"):
        raise FormulaError(
            f"In residual=: {brief(call.text)} has a / in its group. For a covariance in each arm write {usage}, and "
            "for labels that are reused write site:id."
        )
    times = [each.bare for each in time.bare.children] if time.bare.joins("+", "-") else [time.bare]
    times = [each for each in times if not (each.kind == "constant" and len(times) > 1)]
    by = named.get("by")
    if len(times) != 1 or any(each.kind not in ("name", "call") for each in (*times, *([by] if by else ()))):
        raise FormulaError(
            f"In residual=: {brief(call.text)} needs one {noun} before its bar, which tells a group's rows apart, and "
            f"at most one factor for by =, as in {usage}."
        )
    residual = Residual(str(call.value), times[0], crossed_variables(group[0], call) if group else (), by)
    if residual.time in (*residual.group, by):
        raise FormulaError(f"In residual=: {brief(call.text)} has {brief(residual.time.text)} twice.")
    return residual

"""Which columns of a pedigree's table hold the individual, its sire and its dam."""

import re
from collections.abc import Sequence

from vbglmm.errors import DataError
from vbglmm.formula.data.parentage import UNKNOWN, Ids
from vbglmm.formula.data.table import Table
from vbglmm.formula.data.text import listing, loosely

_ROLES = ("individual", "sire", "dam")
_MARK = "(id|no|nr|number|code|tag|name)?"
_NAMES = tuple(
    re.compile(f"{_MARK}({words}){_MARK}")
    for words in (
        "id|iid|individual|indiv|ind|animal|progeny|offspring|child",
        "sire|father|dad|pat|paternal|maleparent|parent1",
        "dam|mother|mom|mum|mat|maternal|femaleparent|parent2",
    )
)
_NO_ROLE = re.compile(r"sex|gender|(birth)?(year|date)|born|gen(eration)?|cohort|breed|herd|fam(ily|id)?|fid|mgs")
_UNNAMED = re.compile(r"Unnamed: [1-9]\d*|0(\.\d)?")  # what read_csv makes of a title, or of a founder's row
_ROW_NUMBERS = "Unnamed: 0"  # what read_csv calls an index that was saved with the table
_ADVICE = "Name them with individual=, sire= and dam=."


def choose_columns(table: Table, given: Sequence[str | None]) -> list[str]:
    """The three columns: those `given`, or else those with usual names, or else the first, if the ids bear that out."""
    levels = [name for name in (() if table.index is None else table.index.names) if isinstance(name, str)]
    names = list(dict.fromkeys([*table.names, *levels]))
    chosen = list(given)
    for place, pattern in enumerate(_NAMES):
        named = [name for name in names if name not in chosen and pattern.fullmatch(_bare(name))]
        if chosen[place] is None and len(named) == 1:
            chosen[place] = named[0]
    guessed = [place for place, name in enumerate(chosen) if name is None]
    spare = [name for name in names if name not in chosen and not _NO_ROLE.fullmatch(_bare(name))]
    if len(spare) < len(guessed):
        _refuse_too_few(table)
    columns = [spare.pop(0) if name is None else str(name) for name in chosen]
    if len(set(columns)) < 3:
        raise DataError(f"The individual, its sire and its dam need three different columns, not {listing(columns)}.")
    if guessed:
        _check_header(table, columns, guessed)
    _check_rivals(table, columns, given, guessed, spare)
    return columns


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", loosely(name.removeprefix("ï»¿")))


def _refuse_too_few(table: Table) -> None:
    problem = "A pedigree needs columns for the individual, its sire and its dam"
    parts = re.findall(r'[^;,|\s"]+', table.names[0]) if len(table.names) == 1 else []
    if len(parts) > 2:  # the header may not have been split
        raise DataError(f"{problem}. {table.explain_absence(parts[1])}")
    raise DataError(f"{problem}, and this has {listing(table.names, 12)}. {_ADVICE}")


def _ids(table: Table, name: str) -> Ids:
    return Ids.read(table.select([name], {})[name], name)


def _check_header(table: Table, columns: list[str], guessed: list[int]) -> None:
    if table.names == [str(place) for place in range(len(table.names))]:  # read with header=None
        return
    is_unnamed = any(_UNNAMED.fullmatch(columns[place].strip()) for place in guessed)
    is_row = len(guessed) == 3 and any(_ids(table, name).rows_with(columns).any() for name in columns)
    if is_unnamed or is_row:
        raise DataError(
            f"The pedigree's columns are called {listing(columns)}, which does not look like a header. If its file "
            f"has none, read it with header=None, and if it has a title, with skiprows=. {_ADVICE}"
        )


def _check_rivals(
    table: Table, columns: list[str], given: Sequence[str | None], guessed: list[int], spare: list[str]
) -> None:
    """Refuse a column that was not given, if a spare one does as well at linking parents to their own rows."""
    if not spare or not (guessed or given[0] is None):
        return
    own, sires, dams = (set(_ids(table, name).keys) - UNKNOWN for name in columns)
    for name in spare:
        try:
            rival = _ids(table, name)
        except DataError:  # it holds no ids
            continue
        # An individual has one row, and a column of parents has gaps or repeats.
        if rival.are_distinct:
            theirs, ours = (len((sires | dams) & keys) for keys in (set(rival.keys), own))
            is_far_better = given[0] is None and theirs > 2 * ours and name != _ROW_NUMBERS
            doubted = [0] if is_far_better or (0 in guessed and theirs >= ours) else []
        else:
            links = [len(own & keys) for keys in (set(rival.keys), sires, dams)]
            doubted = [place for place in guessed if place and links[0] >= links[place]]
        if doubted:
            role, chosen = _ROLES[doubted[0]], columns[doubted[0]]
            raise DataError(f"The pedigree's {role} may be in the column {chosen!r} or in {name!r}. {_ADVICE}")

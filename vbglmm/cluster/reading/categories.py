"""One list of categories for each categorical column, whatever each partition has."""

from collections import Counter
from collections.abc import Hashable, Mapping

import pandas as pd

from vbglmm.formula import from_arrow, merge_orders

# Each column's name with its categories, or with None where it has other values or too many. They add up over parts.
Listing = Counter[tuple[str, tuple[Hashable, ...] | None]]

MAX_CATEGORIES = 100_000  # every piece carries them all. Groups with more are put in their labels' own order
_UNKNOWN = "__UNKNOWN_CATEGORIES__"  # Dask's placeholder, which an empty partition can have


def list_categories(rows: pd.DataFrame, limit: int) -> Listing:
    """A partition's categories. A column that is not categorical and has no values says nothing."""
    found = Listing()
    for name in rows.columns:
        values = _as_pandas(rows[name])
        if isinstance(values.dtype, pd.CategoricalDtype):
            own = values.cat.categories
            found[name, tuple(each for each in own if each != _UNKNOWN) if len(own) <= limit else None] = 1
        elif values.notna().any():
            found[name, None] = 1
    return found


def merge_categories(listing: Listing) -> dict[str, pd.Index]:
    """By column, the order that agrees with every partition's.

    What they leave open is sorted if they all are, and otherwise goes by first appearance, as in Dask's `compute`.
    """
    merged = {}
    for name in {name for name, _ in listing} - {name for name, order in listing if order is None}:
        orders = [order for column, order in listing if column == name and order]
        labels = pd.Index(list(dict.fromkeys(label for order in orders for label in order)), tupleize_cols=False)
        if 0 < len(labels) <= MAX_CATEGORIES:
            is_sorted = all(pd.Index(list(order)).is_monotonic_increasing for order in orders)
            if is_sorted and max(map(len, orders)) > 1 and not labels.inferred_type.startswith("mixed"):
                labels = labels.sort_values()
            merged[name] = labels if len(orders) == 1 else labels[merge_orders(orders, labels.tolist())]
    return merged


def with_categories(categories: Mapping[str, pd.Index], rows: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with these categories."""
    present = (name for name in categories if name in rows)
    columns = {name: _as_pandas(rows[name]).astype("category").array for name in present}
    return rows.assign(**{name: own.set_categories(categories[name]) for name, own in columns.items()})


def _as_pandas(values: pd.Series) -> pd.Series:
    is_dictionary = isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "index_type")
    return from_arrow(values.array.__arrow_array__()) if is_dictionary else values

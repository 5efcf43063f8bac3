"""The fitted rows: their matrices, and the columns and the index of the table that they came from."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy import sparse

from vbglmm.formula import Design, Grouping, Specification
from vbglmm.results.storage.archive import Archive
from vbglmm.results.storage.columns import read_column, read_label, write_column, write_label


def write_design(archive: Archive, design: Design) -> dict[str, Any]:
    index = design.index
    arrays = {"X_data": design.X.data, "X_indices": design.X.indices, "X_indptr": design.X.indptr, "kept": design.kept}
    for number, grouping in enumerate(design.groupings):
        arrays |= {f"codes_{number}": grouping.codes, f"values_{number}": grouping.values}
    for name, values in arrays.items():
        archive.put(f"rows/{name}", values)
    stored: dict[str, Any] = {
        "y": archive.put("rows/y", design.y),
        "trials": archive.put("rows/trials", design.trials),
        "weights": archive.put("rows/weights", design.weights),
        "offset": archive.put("rows/offset", design.offset),
        "lengths": [archive.put(f"rows/lengths_{number}", own.lengths) for number, own in enumerate(design.groupings)],
        "further": {name: archive.put(f"rows/further_{name}", part) for name, part in design.columns.items()},
        "columns": {
            name: write_column(archive, f"rows/column_{number}", column)
            for number, (name, column) in enumerate(design.source.items())
        },
        "index_names": [write_label(name) for name in index.names],
    }
    if isinstance(index, pd.RangeIndex):
        return stored | {"index_range": [index.start, index.stop, index.step]}
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return stored | {"index": [write_column(archive, f"rows/index_{at}", level) for at, level in enumerate(levels)]}


def read_design(archive: Archive, stored: Mapping[str, Any], specification: Specification) -> Design:
    kept = archive.get("rows/kept", None)
    count = int(kept.sum())
    parts = (archive.get(f"rows/X_{name}", None) for name in ("data", "indices", "indptr"))
    matrix = sparse.csr_array(tuple(parts), shape=(count, len(specification.fixed_names)))
    matrix.check_format()
    groupings = tuple(
        Grouping(
            own.name,
            own.columns,
            own.blocks,
            own.levels,
            archive.codes(f"rows/codes_{number}", 0, own.size, count),
            archive.get(f"rows/values_{number}", count, len(own.columns)),
            hidden=own.hidden,
            lengths=archive.get(stored["lengths"][number], count) if "lengths" in stored else None,
        )
        for number, own in enumerate(specification.groupings)
    )
    if "index_range" in stored:
        index = pd.RangeIndex(*stored["index_range"])
    else:
        levels = [pd.Index(read_column(archive, level), tupleize_cols=False) for level in stored["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    index.names = [read_label(name) for name in stored["index_names"]]
    columns = {name: read_column(archive, column) for name, column in stored["columns"].items()}
    source = pd.DataFrame(columns, index=pd.RangeIndex(len(kept)), copy=False).set_axis(index)
    y, trials, weights, offset = (archive.get(stored[name], count) for name in ("y", "trials", "weights", "offset"))
    specification = specification.with_null_spaces(source)
    further = {name: archive.get(place) for name, place in stored.get("further", {}).items()}
    if any(len(part) != count for part in further.values()):
        raise ValueError("a column of the response has the wrong length")
    return Design(specification, matrix, groupings, y, trials, weights, offset, index, kept, source, further)

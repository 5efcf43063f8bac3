"""Sends each row of some frames to the piece that it names.

Dask's own shuffle does not say where a key lands, and needs the same dtypes in every partition. This one also keeps the
rows' order, so that a repeated task gives the same bits.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from vbglmm.cluster.engines import DaskEngine
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.partition import rows_by_piece

PIECE = "(piece)"
_WIDEST = 128  # outputs of one task. More pieces take more stages, so that the tasks do not grow as frames × pieces


def shuffle(engine: DaskEngine, frames: Sequence[Handle], count: int) -> list[Handle]:
    """`count` frames, of which number k has the rows whose column PIECE is k."""
    stages = max(math.ceil(math.log(count, _WIDEST)), 1)
    fan = next(fan for fan in range(1, _WIDEST + 2) if fan**stages >= count)
    buckets = [list(frames)]
    del frames
    for stride in (fan**power for power in reversed(range(stages))):
        # Bucket b has the next fan × stride pieces. Each of its frames is cut into a slice for each new bucket.
        wanted, slices, sizes = math.ceil(count / stride), [], []
        for number, bucket in enumerate(buckets):
            cuts = engine.lazily(partial(_cut, stride, fan), [[frame] for frame in bucket])
            for place in range(min(fan, wanted - number * fan)):
                slices += [engine.part(cut, place) for cut in cuts]
                sizes.append(len(cuts))
        del buckets, bucket, cuts
        slices = engine.settle(slices)[0]
        runs = [np.array_split(own, min(stride, len(own))) for own in _by_sizes(np.arange(len(slices)), sizes)]
        joined = engine.settle(engine.lazily(join, [[slices[k] for k in run] for own in runs for run in own]))[0]
        buckets = [[joined[k] for k in own] for own in _by_sizes(np.arange(len(joined)), [len(own) for own in runs])]
        del joined
    return [frame for [frame] in buckets]


def _by_sizes(numbers: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return np.split(numbers, np.cumsum(sizes)[:-1])


def _cut(stride: int, fan: int, frame: pd.DataFrame) -> list[pd.DataFrame]:
    slices = [frame.take(rows) for rows in rows_by_piece(frame[PIECE].to_numpy() // stride % fan, fan)]
    for name, dtype in frame.dtypes.items():
        if (
            isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories) > 1000
        ):  # or each slice would carry them all
            slices = [own.assign(**{str(name): own[name].cat.remove_unused_categories()}) for own in slices]
    return slices


def join(*frames: pd.DataFrame) -> pd.DataFrame:
    """Frames end to end. An empty one has no say in the dtypes."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])

"""Numbers for group labels that every worker agrees on, so that no list of all the groups is needed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vbglmm._util.arrays import Integers
from vbglmm.formula import Frame, GroupingSpecification, Labels, cross, texts

Keys = NDArray[np.uint64]


def group_labels(frame: Frame, grouping: GroupingSpecification) -> Labels:
    """Each kept row's group."""
    return cross([frame.labels(node) for node in grouping.variables])


def level_keys(levels: pd.Index) -> Keys:
    """A 64-bit key for each label, whatever its dtype: 7, 7.0 and "7" are one group. Whole numbers never collide."""
    if levels.dtype.kind in "biu":
        return np.asarray(levels).astype(np.uint64)
    words = pd.Series(texts(levels), dtype=object)
    keys = np.array(pd.util.hash_array(words.to_numpy(), categorize=False))
    whole = words.str.fullmatch(r"0|-?[1-9][0-9]{0,19}").to_numpy(dtype=bool)
    keys[whole] = np.array([int(word) % 2**64 for word in words[whole]], dtype=np.uint64)
    return keys


def row_keys(frame: Frame, grouping: GroupingSpecification) -> Keys:
    """The key of each kept row's group."""
    if not frame.count:
        return np.empty(0, np.uint64)
    labels = group_labels(frame, grouping)
    return level_keys(labels.levels)[labels.codes]


def scramble(keys: Keys, *seed: int) -> Keys:
    """Keys in a seeded, random-looking order."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return np.asarray(pd.util.hash_array(pd.util.hash_array(keys) ^ salt))


def spread(keys: Keys, count: int, *seed: int) -> Integers:
    """A number below `count` for each key, at random."""
    return np.asarray(scramble(keys, *seed) % np.uint64(count), dtype=np.min_scalar_type(-count - 256))

"""A summary of positive values that gives their median, and that adds up across parts of the rows."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats

_BINS_AN_OCTAVE = 1024  # so values in one bin are within 0.07% of each other


@dataclass(frozen=True)
class LogHistogram:
    """The occupied `bins` of the values' logarithms, in rising order, with the values' `counts` and `sums`."""

    bins: Floats
    counts: Floats
    sums: Floats

    @classmethod
    def of(cls, values: Floats) -> "LogHistogram":
        """The histogram of some positive values."""
        return cls._merged(np.rint(np.log2(values) * _BINS_AN_OCTAVE), np.ones(len(values)), values)

    @classmethod
    def _merged(cls, bins: Floats, counts: Floats, sums: Floats) -> "LogHistogram":
        distinct, places = np.unique(bins, return_inverse=True)
        return cls(distinct, np.bincount(places, counts).astype(float), np.bincount(places, sums).astype(float))

    def __add__(self, other: "LogHistogram") -> "LogHistogram":
        return self._merged(
            np.append(self.bins, other.bins), np.append(self.counts, other.counts), np.append(self.sums, other.sums)
        )

    @property
    def median(self) -> float:
        """The median, with each value replaced by the mean of its bin."""
        ends = np.cumsum(self.counts)
        middle = np.searchsorted(ends, [ends[-1] / 2, (ends[-1] + 1) / 2])
        return float(np.mean(self.sums[middle] / self.counts[middle]))

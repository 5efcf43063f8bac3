"""Areas on a map, as in `bym2(area, graph = W)`: the model of Besag, York and Mollié, as Riebler and others scaled it.

An area's effect is √mix u + √(1 - mix) v, with v independent. u has the singular precision R of the graph's Laplacian,
and sums to zero in each connected *part*. R is scaled in each part so that u's variances have a geometric mean of 1.
An area with no neighbours has a standard normal u.

A sum of zero would make the precision dense. So u is written as D s, where s holds its sums over the branches of a
tree that spans each part: an area's u is its own branch's sum less those of its children, and a root's branch has the
sum zero. The elements of s are hidden levels, with the sparse precision Dᵀ R D.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.covariance.known import KnownPrecision
from vbglmm.covariance.levels import Entries, LevelPrecision, State
from vbglmm.priors.bounded import share_parameter
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter


class _Intrinsic:
    """The prior of u on a graph, given as a symmetric matrix of ones."""

    def __init__(self, adjacency: sparse.csr_array) -> None:
        from scipy.sparse import csgraph  # slow to import, so not at the top

        self.adjacency = adjacency
        self.areas = adjacency.shape[0]
        self._parts = csgraph.connected_components(adjacency, directed=False)[1]
        self._sizes = np.bincount(self._parts)
        self._is_island = self._sizes[self._parts] == 1
        self._roots = np.unique(self._parts, return_index=True)[1]
        self._laplacian = sparse.diags_array(adjacency.sum(axis=1) + self._is_island) - adjacency

        # A search from one more node, which is joined to every root, spans all the parts at once.
        to_roots = sparse.csr_array((np.ones(len(self._roots)), (0 * self._roots, self._roots)), (1, self.areas))
        whole = sparse.block_array([[adjacency, to_roots.T], [to_roots, None]], format="csr")
        order, parents = csgraph.breadth_first_order(whole, self.areas)
        self._order, self._parents = order[1:], parents[:-1]
        self.branches = np.flatnonzero((self._parents < self.areas) | self._is_island)

    @cached_property
    def differences(self) -> sparse.csr_array:
        """D, (areas, branches)."""
        children = np.flatnonzero(self._parents < self.areas)
        shape = self.areas, self.areas
        to_parents = sparse.csc_array((np.ones(len(children)), (self._parents[children], children)), shape)
        return sparse.csr_array((sparse.eye_array(self.areas, format="csc") - to_parents)[:, self.branches])

    @cached_property
    def _anchored(self) -> KnownPrecision:
        """The unscaled u, plus a constant in each part that makes its root's value standard normal."""
        anchors = np.zeros(self.areas)
        anchors[self._roots] = self._sizes > 1
        return KnownPrecision.of_precision(self._laplacian + sparse.diags_array(anchors))

    def _means(self, values: Floats) -> Floats:
        """For each area, the mean of some values, (areas, N), over its part. It is zero for an island."""
        shares = ~self._is_island / self._sizes[self._parts]
        averages = sparse.csr_array((shares, (self._parts, np.arange(self.areas))))
        return np.asarray(averages @ values)[self._parts]

    @cached_property
    def _unscaled_variances(self) -> Floats:
        """Those of an anchored value less its part's mean."""
        with_mean = self._anchored.covariance_times(~self._is_island / self._sizes[self._parts])
        return self._anchored.diagonal - 2.0 * with_mean + self._means(with_mean[:, None])[:, 0]

    @cached_property
    def _scales(self) -> Floats:
        """For each area, the geometric mean of those variances over its part."""
        return np.exp(totals_by(self._parts, np.log(self._unscaled_variances)) / self._sizes)[self._parts]

    @property
    def variances(self) -> Floats:
        """Those of u."""
        return self._unscaled_variances / self._scales

    @cached_property
    def log_determinant(self) -> float:
        """log det Dᵀ R D. For a part of n areas, that is n² times the Laplacian's determinant without its root."""
        of_sizes = 2.0 * np.log(self._sizes).sum()
        return float(self._anchored.log_determinant + of_sizes + np.log(self._scales[self.branches]).sum())

    @cached_property
    def entries(self) -> Entries:
        """Those of the areas and then the branches, for the weights of `Areas`."""
        differences = self.differences
        of_branches = differences.T @ (sparse.diags_array(self._scales) @ self._laplacian) @ differences
        no_areas = sparse.csr_array((self.areas, self.areas))
        matrices = [
            sparse.eye_array(self.areas),
            sparse.block_array([[no_areas, differences], [differences.T, None]]),
            sparse.block_diag([no_areas, differences.T @ differences]),
            sparse.block_diag([no_areas, of_branches]),
        ]
        return Entries.of(matrices)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Draws of u, (areas, count), and their s."""
        anchored = self._anchored.draw(np.empty((count, 0)), generator)
        values = (anchored - self._means(anchored)) / np.sqrt(self._scales)[:, None]
        sums = np.vstack([values, np.zeros(count)])
        for area in self._order[::-1].tolist():
            sums[self._parents[area]] += sums[area]
        return values, sums[self.branches]


@dataclass(frozen=True, eq=False)
class Areas(LevelPrecision):
    """The areas' effects b, and then the branches' sums s. Given s, b is N(√mix D s, (1 - mix) I)."""

    kind = "areas"

    intrinsic: _Intrinsic = field(repr=False)

    @classmethod
    def of(cls, areas: int, pairs: Integers) -> Self:
        """So many areas, with each pair of neighbours once, (2, pairs)."""
        one_way = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (areas, areas))
        return cls(_Intrinsic(sparse.csr_array(one_way + one_way.T)))

    @property
    def levels(self) -> int:
        return self.intrinsic.areas + self.hidden

    @property
    def hidden(self) -> int:
        return len(self.intrinsic.branches)

    def named_parameters(self, term: str, priors: Priors) -> tuple[Parameter, ...]:
        return (share_parameter(f"mix({term})", priors),)

    def level_variances(self, theta: Floats) -> Floats:
        mix = self.parameters[0].natural(theta[:, 0]).mean()
        return mix * self.intrinsic.variances + (1.0 - mix)

    @property
    def entries(self) -> Entries:
        return self.intrinsic.entries

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """θ is half the log of the odds mix / (1 - mix)."""
        root_odds = np.exp(theta)
        odds = root_odds * root_odds
        weights = np.hstack([1.0 + odds, -root_odds * np.sqrt(1.0 + odds), odds, np.ones((len(theta), 1))])
        return weights, self.intrinsic.areas * np.log1p(odds[:, 0]) + self.intrinsic.log_determinant

    def patterns(self) -> list[sparse.csr_array]:
        """The SD and the mix together can change the independent part alone. Any other matrix serves for u's."""
        identity = sparse.eye_array(self.intrinsic.areas)
        no_branches = sparse.csr_array((self.hidden, self.hidden))
        changes = identity + self.intrinsic.adjacency, identity - self.intrinsic.adjacency
        return [sparse.csr_array(sparse.block_diag([change, no_branches])) for change in changes]

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        mix = self.parameters[0].natural(theta[:, 0])
        spatial, sums = self.intrinsic.draw(len(theta), generator)
        return np.vstack([np.sqrt(mix) * spatial + np.sqrt(1.0 - mix) * generator.standard_normal(spatial.shape), sums])

    def state(self) -> dict[str, NDArray[Any]]:
        pairs = np.array(sparse.coo_array(sparse.tril(self.intrinsic.adjacency)).coords)
        return {"areas": np.array([self.intrinsic.areas]), "pairs": pairs}

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls.of(int(state["areas"][0]), state["pairs"])

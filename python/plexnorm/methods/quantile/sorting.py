"""Sorts each sample's values, for the distribution and again for their ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from plexnorm.core.keys import Floats
from plexnorm.core.samplewise import Part, Sample, SamplePasses
from plexnorm.core.source import Source


@dataclass(frozen=True)
class Ranks:
    rows: NDArray[np.intp]
    """The sample's rows in its partition, from the smallest value to the largest."""
    tie_edges: NDArray[np.intp] | None
    """Where each run of equal values starts, and the last one ends; None if all differ."""


class Sorter:
    """Order is the same on either scale, so the values stay on the table's."""

    def __init__(self, source: Source) -> None:
        passes = SamplePasses(source.measurements(), source.columns.scale, numbered=True)
        self.passes = source.workspace.enter_context(passes)
        self._known: dict[int, Ranks] = {}

    @classmethod
    def of(cls, source: Source) -> "Sorter":
        """Built once for the fit and the result."""
        if "sorter" not in source.shared:
            source.shared["sorter"] = cls(source)
        sorter: Sorter = source.shared["sorter"]
        return sorter

    def sorted_values(self, sample: Sample) -> Floats:
        """A table in one piece has room to keep the ranks, which saves sorting it again."""
        if not self.passes.only:
            return np.sort(sample.values)
        ordered, self._known[sample.id] = _sort(sample)
        return ordered

    def ranks(self, part: Part) -> Iterator[tuple[int, Ranks]]:
        if self._known:
            return iter(sorted(self._known.items()))
        return chain(*part.run(lambda samples: [(each.id, _sort(each)[1]) for each in samples]))


def _sort(sample: Sample) -> tuple[Floats, Ranks]:
    # Sorting numbers that carry their place in their last bits is faster than argsort.
    n = len(sample.values)
    last_bits = (1 << n.bit_length()) - 1
    tagged = sample.values.view(np.int64) & ~last_bits | np.arange(n)
    tagged.view(np.float64).sort()
    order = tagged & last_bits
    ordered = sample.values.take(order)
    if (ordered[1:] > ordered[:-1]).all():
        return ordered, Ranks(sample.rows.take(order), None)
    # Some values are equal, or differ in those bits alone.
    exact = np.argsort(ordered, kind="stable")
    ordered, order = ordered.take(exact), order.take(exact)
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    return ordered, Ranks(sample.rows.take(order), edges)

"""A table that was completed shard by shard. Each page is one shard's own stored file."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np

from mtc.core.cells import Selection
from mtc.core.estimate import Block, assemble
from mtc.core.problem import Problem
from mtc.core.tabulated import Pages, flat_selections, selections_of
from mtc.methods.basis import annotated
from mtc.methods.contract import Fit
from mtc.storage import container, schema


class Part(NamedTuple):
    """A problem with its fit, and where it lies in the whole table."""

    selection: Selection
    problem: Problem
    fit: Fit

    def placed(self, block: Block) -> Block:
        """A block of this part, at its place in the whole table."""
        pairs = zip(self.selection, block.selection, strict=True)
        return block._replace(selection=tuple(rows[own] for rows, own in pairs))

    def inside(self, selection: Selection) -> Selection:
        pairs = zip(self.selection, selection, strict=True)
        return tuple(np.flatnonzero(np.isin(own, wanted)) for own, wanted in pairs)


@dataclass(frozen=True, eq=False)
class Stitched:
    shape: tuple[int, ...]
    rows: np.ndarray
    lengths: np.ndarray  # shards x modes, as in `Tabulated`
    pages: Pages

    @classmethod
    def of(cls, shape: Sequence[int], selections: Sequence[Selection], pages: Pages) -> "Stitched":
        return cls(tuple(shape), *flat_selections(selections), pages)

    @cached_property
    def selections(self) -> list[Selection]:
        return selections_of(self.rows, self.lengths)

    def parts(self, within: Selection | None = None) -> Iterator[Part]:
        """One at a time, so that memory holds one."""
        for index, own in enumerate(self.selections):
            if within is None or all(np.isin(a, b).any() for a, b in zip(own, within, strict=True)):
                with self._open(index) as file:
                    stored = container.read(file, f"shard {index}", schema.stored_types)
                yield Part(own, **stored)

    def _open(self, index: int) -> IO[bytes]:
        """A page that is a file is not copied into memory first."""
        pages: Any = self.pages
        return pages.open(index) if hasattr(pages, "open") else io.BytesIO(pages[index])

    def blocks(self) -> Iterator[Block]:
        for part in self.parts():
            for block in part.fit.estimate.blocks():
                yield part.placed(annotated(part.problem, block))

    def block(self, selection: Selection) -> Block:
        found = ((p, p.fit.estimate.block(p.inside(selection))) for p in self.parts(selection))
        return assemble(selection, (p.placed(annotated(p.problem, block)) for p, block in found))

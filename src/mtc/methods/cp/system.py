"""A problem as a coupled factorisation: one factor an aspect, one term a table.

An aspect, in the paper's words, is a mode or a grouping of one. The first aspects are the modes,
and the first term is the observed cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mtc.core.cells import Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.shards import Pool, Shard, ShardedProblem, as_sharded
from mtc.methods.cp.terms import SparseTerm, Term, term_of
from mtc.runtime.errors import InputError, MethodNotApplicable

Factors = list[np.ndarray]
Part = list[tuple[Term, Selection]]  # a shard's piece of each term, and the rows it covers


@dataclass(frozen=True, eq=False)
class Aspect:
    mode: int
    size: int
    ordered: bool
    matrix: sparse.csr_array | None = None  # a known map: this factor is matrix @ the mode's
    mean: bool = False  # its rows are means over the groups of an unknown map


def _part(shard: Shard) -> Part:
    views = [term_of(view.totals) for view in shard.problem.views]
    terms = [SparseTerm(shard.problem.observed), *views]
    return list(zip(terms, [shard.selection, *shard.view_rows], strict=True))


def _own(arrays: Sequence[np.ndarray], rows: Selection) -> Factors:
    pairs = zip(arrays, rows, strict=True)
    return [array if len(own) == len(array) else array[own] for array, own in pairs]


def _ask(part: Part, question: str, index: int, axis: int, *models: Factors) -> Any:
    term, rows = part[index]
    return rows[axis], getattr(term, question)(axis, *(_own(model, rows) for model in models))


def _subsample(part: Part, kept: list[Selection]) -> Part:
    smaller = []
    for (term, rows), keep in zip(part, kept, strict=True):
        shared = [
            np.intersect1d(own, wanted, assume_unique=True, return_indices=True)
            for own, wanted in zip(rows, keep, strict=True)
        ]
        smaller.append((term.take(tuple(s[1] for s in shared)), tuple(s[2] for s in shared)))
    return smaller


def _observed(part: Part) -> Part:
    return part[:1]


def _scale(part: Part, scales: list[Factors]) -> Part:
    pairs = zip(part, scales, strict=True)
    return [(term.scaled(_own(scale, rows)), rows) for (term, rows), scale in pairs]


@dataclass(frozen=True, eq=False)
class System:
    aspects: tuple[Aspect, ...]
    terms: tuple[tuple[int, ...], ...]  # the aspect on each axis of each term
    parts: Pool
    subsampled: bool = False

    @classmethod
    def of(cls, problem: Problem | ShardedProblem) -> "System":
        problem = as_sharded(problem)
        if len(problem.modes) < 2:
            raise MethodNotApplicable(
                "A factor method needs two or more label columns. Use 'auto'."
            )
        aspects = [Aspect(m, len(mode), mode.ordered) for m, mode in enumerate(problem.modes)]
        terms = [tuple(range(len(aspects)))]
        numbered: dict[tuple[str, bool], int] = {}
        for view in problem.views:
            axes = list(terms[0])
            for each in view.aggregations:
                # Without the map, means cannot be turned into sums: they get their own factor.
                key = each.name, view.mean and not each.known
                if key not in numbered:
                    numbered[key] = len(aspects)
                    matrix = each.matrix if each.known else None
                    ordered = aspects[each.mode].ordered
                    aspects.append(Aspect(each.mode, len(each), ordered, matrix, key[1]))
                axes[each.mode] = numbered[key]
            terms.append(tuple(axes))
        system = cls(tuple(aspects), tuple(terms), problem.shards.derive(_part))
        if not system.counts.any():
            raise InputError("There is nothing to fit: give observed cells or a coarse table.")
        return system

    @property
    def n_modes(self) -> int:
        return len(self.terms[0])

    @cached_property
    def free(self) -> list[int]:
        """Aspects with a factor of their own, in the paper's order: last mode first, a mode's
        groupings before it."""
        free = [index for index, aspect in enumerate(self.aspects) if aspect.matrix is None]
        return sorted(free, key=lambda a: ((self.aspects[a].mode + 1) % self.n_modes, -a))

    def terms_with(self, aspect: int) -> list[int]:
        return [index for index, axes in enumerate(self.terms) if aspect in axes]

    @cached_property
    def always_grouped(self) -> list[int]:
        """Modes that every view groups. The paper's problem has none, so never a single view."""
        modes = self.terms[0] if len(self.terms) > 1 else ()
        return [mode for mode in modes if self.terms_with(mode) == [0]]

    def followers(self, aspect: int) -> dict[int, sparse.csr_array]:
        """Aspects tied to this one by a known map, and those maps."""
        return {
            index: other.matrix
            for index, other in enumerate(self.aspects)
            if other.matrix is not None and other.mode == aspect
        }

    def pick(self, term: int, arrays: Sequence[np.ndarray]) -> Factors:
        return [arrays[aspect] for aspect in self.terms[term]]

    def ask(
        self, question: str, term: int, aspect: int, *models: Factors,
        add_to: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """A `Term` method's answer for each row of `aspect`, summed over the shards."""
        axis, size = self.aspects[aspect].mode, self.aspects[aspect].size
        picked = [self.pick(term, model) for model in models]
        answers = self.parts.map(_ask, question, term, axis, *picked)
        summed = np.zeros((size, answers[0][1].shape[1])) if add_to is None else add_to
        for rows, block in answers:
            summed[slice(None) if len(rows) == size else rows] += block
        return summed

    def squared_errors(self, factors: Factors) -> np.ndarray:
        errors = np.zeros(len(self.terms))
        for term, axes in enumerate(self.terms):
            axis = next((axes.index(aspect) for aspect in self.free if aspect in axes), 0)
            answers = self.parts.map(_ask, "squared_error", term, axis, self.pick(term, factors))
            errors[term] = sum(error for _, error in answers)
        return errors

    @cached_property
    def slabs(self) -> list[Factors]:
        """[term][axis]: known cells, non-zeros and sum of magnitudes of every slab."""
        return [
            [self.ask("slabs", term, aspect) for aspect in axes]
            for term, axes in enumerate(self.terms)
        ]

    @cached_property
    def counts(self) -> np.ndarray:
        """Known cells of each term."""
        return np.array([slabs[0][:, 0].sum() for slabs in self.slabs])

    @property
    def all_zero(self) -> bool:
        return not any(slabs[0][:, 1].any() for slabs in self.slabs)

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's sum of magnitudes, and the number of fine cells that sum stands for."""
        fine = np.prod([aspect.size for aspect in self.aspects[: self.n_modes]], dtype=float)
        sizes = [np.prod([self.aspects[a].size for a in axes], dtype=float) for axes in self.terms]
        return np.array([slabs[0][:, 2].sum() for slabs in self.slabs]), self.counts * fine / sizes

    @property
    def level(self) -> float:
        """The mean magnitude of a fine cell, by all terms together. 1 if there is none."""
        mass, covered = self._masses
        if self.subsampled and mass[0]:  # its totals still count the members that were left out
            return float(mass[0] / covered[0])
        return float(mass.sum() / covered.sum()) if mass.any() else 1.0

    @property
    def partitions(self) -> list[int]:
        """Groupings with an unknown map that, to judge by their totals, count every label."""
        mass, covered = self._masses
        levels = mass / np.maximum(covered, 1)
        least = max(0.6 * levels[0], 0.9 * levels[1:].max(initial=0))  # a sample is less sure
        return [
            aspect
            for aspect in self.free
            if aspect >= self.n_modes and not (self.subsampled or self.aspects[aspect].mean)
            if levels[self.terms_with(aspect)].min() >= least
        ]

    def tie(self, factors: Factors) -> Factors:
        """With Q = P V for every known map."""
        return [
            factor if aspect.matrix is None else aspect.matrix @ factors[aspect.mode]
            for aspect, factor in zip(self.aspects, factors, strict=True)
        ]

    def balance(self, factors: Factors) -> Factors:
        """Column multipliers that equalise the modes' norms; a grouping follows its mode."""
        norms = np.sqrt([np.einsum("ir,ir->r", f, f) for f in factors[: self.n_modes]])
        norms[:, (norms < 1e-30).any(0)] = 1
        multipliers = np.exp(np.log(norms).mean(0)) / norms
        return [multipliers[aspect.mode] for aspect in self.aspects]

    def rescale(self, factors: Factors) -> Factors:
        return [f * by for f, by in zip(factors, self.balance(factors), strict=True)]

    def model(self, factors: Factors) -> CPModel:
        return CPModel(tuple(factors[: self.n_modes]))

    def without_views(self) -> "System":
        return System(self.aspects[: self.n_modes], self.terms[:1], self.parts.derive(_observed))

    def subsample(self, kept: Sequence[np.ndarray]) -> "System":
        """On some rows of each aspect. A group loses members but keeps its total, so no map
        holds there."""
        pairs = zip(self.aspects, kept, strict=True)
        aspects = [replace(each, size=len(rows), matrix=None) for each, rows in pairs]
        selections = [tuple(self.pick(term, kept)) for term in range(len(self.terms))]
        return System(tuple(aspects), self.terms, self.parts.derive(_subsample, selections), True)

    def scaled(self, scales: Factors) -> "System":
        """With each aspect's rows multiplied by `scales`: weighted least squares made plain."""
        aspects = list(self.aspects)
        for index, each in enumerate(aspects):
            if each.matrix is not None:
                matrix = each.matrix * scales[index][:, None] * (1 / scales[each.mode])
                aspects[index] = replace(each, matrix=sparse.csr_array(matrix))
        by_term = [self.pick(term, scales) for term in range(len(self.terms))]
        return System(tuple(aspects), self.terms, self.parts.derive(_scale, by_term))

"""Each kernel against its dense twin."""

import numpy as np
import pytest
import tensorly

from mtc.core.blocks import split
from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.methods.cp import fibers
from mtc.methods.cp.terms import DenseTerm, SparseTerm, triangle

SHAPES = [(7, 5), (9, 6, 11), (5, 4, 3, 8)]


def dense(factors):
    return tensorly.cp_to_tensor((None, factors))


def design(factors, axis):
    return tensorly.tenalg.khatri_rao(factors, skip_matrix=axis)


def mttkrp(table, factors, axis):
    return tensorly.unfold(table, axis) @ design(factors, axis)


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.fixture(params=[SparseTerm, DenseTerm])
def kind(request):
    return request.param


def drawn(kind, shape, rank):
    rng = np.random.default_rng(len(shape))
    table = rng.normal(size=shape).astype(np.float32)
    mask = rng.random(shape) < (0.4 if kind is SparseTerm else 2)
    term = kind(Cells.from_dense(table, mask) if kind is SparseTerm else table)
    first, second = ([rng.normal(size=(n, rank)) for n in shape] for _ in range(2))
    return term, table, mask, first, second


@pytest.mark.parametrize("rank", [1, 3, 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_terms_answer_as_the_dense_equations_do(kind, shape, rank):
    term, table, mask, factors, previous = drawn(kind, shape, rank)
    residual = mask * (table - dense(factors))
    interim = np.where(mask, table, dense(previous))
    for axis in range(len(shape)):
        close(term.mttkrp(axis, factors), mttkrp(mask * table, factors, axis))
        close(term.squared_error(axis, factors), np.sum(residual**2))
        close(term.residual_mttkrp(axis, factors), mttkrp(residual, factors, axis))
        close(term.interim_mttkrp(axis, factors, previous), mttkrp(interim, factors, axis))
        rows = design(factors, axis)
        grams = np.einsum("ic,cr,cs->irs", tensorly.unfold(mask, axis), rows, rows)
        found = term.grams(axis, factors)[:, triangle(rank)[2]]
        close(np.broadcast_to(found, grams.shape), grams)
        slabs = [tensorly.unfold(x, axis).sum(1) for x in (mask, mask, mask * np.abs(table))]
        close(term.slabs(axis), np.column_stack(slabs))


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(fibers, "GRAIN", 10)
    answers = []
    for threads in "13":
        monkeypatch.setenv("MTC_NUM_THREADS", threads)
        term, table, mask, factors, _ = drawn(SparseTerm, (20, 15, 12), 3)
        assert len(term.fibers.chunks) > 2
        answers.append(term.residual_mttkrp(1, factors))
    np.testing.assert_array_equal(*answers)
    close(answers[0], mttkrp(mask * (table - dense(factors)), factors, 1))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_model_gives_the_cells_that_tensorly_gives(shape):
    term, _, mask, factors, _ = drawn(SparseTerm, shape, 4)
    model = CPModel(tuple(factors))
    table = tensorly.cp_to_tensor(tuple(model))
    np.testing.assert_allclose(model.at(term.cells), table[mask])
    assert model.squared_norm() == pytest.approx(np.sum(table**2))


@pytest.mark.parametrize("seed", range(12))
def test_taking_cells_is_indexing_the_dense_table(seed):
    rng = np.random.default_rng(seed)
    term, table, mask, *_ = drawn(SparseTerm, SHAPES[seed % 3], 1)
    selection = tuple(np.flatnonzero(rng.random(n) < 0.6) for n in table.shape)
    expected = (table * mask)[np.ix_(*selection)]
    np.testing.assert_array_equal(term.cells.coords(), np.nonzero(mask))
    np.testing.assert_array_equal(term.cells.take(selection).to_dense(), expected)


@pytest.mark.parametrize("cells", [1, 300, 10**6])
def test_blocks_cover_each_cell_once_and_cut_no_group(make_case, cells):
    problem = make_case().problem
    covered = np.zeros(problem.shape, int)
    for selection in split(problem.shape, problem.aggregations, cells=cells):
        covered[np.ix_(*selection)] += 1
        for each in problem.aggregations:
            own = each.groups[selection[each.mode]]
            assert np.isin(each.groups, own).sum() == len(own)
    assert (covered == 1).all()

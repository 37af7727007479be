"""Each kernel against its dense twin."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tensorly

from mtc.core.blocks import split
from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.methods.cp import fibers, gathering, simd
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
        close(term.squares(axis)[:, 0], tensorly.unfold(mask * table**2, axis).sum(1))


@pytest.mark.parametrize("rank", [4, 5, 10, 15, 16, 50])
def test_gathered_gram_matrices_span_batches_and_empty_slabs(rank):
    _, table, mask, factors, _ = drawn(SparseTerm, (4, 25, 30), rank)
    mask[1] = mask[:, -1] = mask[:, :, 0] = False
    term = SparseTerm(Cells.from_dense(table, mask))
    assert mask[0].sum() > 2 * gathering.BATCH
    for axis in range(3):
        rows = design(factors, axis)
        grams = [rows[known].T @ rows[known] for known in tensorly.unfold(mask, axis)]
        close(term.grams(axis, factors)[:, triangle(rank)[2]], np.array(grams))
        close(term.mttkrp(axis, factors), mttkrp(mask * table, factors, axis))


def test_gathering_spans_runs_and_more_labels_than_16_bits_count():
    term, table, mask, factors, others = drawn(SparseTerm, (2, 70_000), 3)
    assert mask[0].sum() > 2 * gathering.RUN
    for axis in range(2):
        rows = design(factors, axis)
        grams = np.einsum("ic,cr,cs->irs", tensorly.unfold(mask, axis), rows, rows)
        close(term.grams(axis, factors)[:, triangle(3)[2]], grams)
        for model in (factors, others):  # only the first came with the Gram matrices
            close(term.mttkrp(axis, model), mttkrp(mask * table, model, axis))


@pytest.mark.parametrize(
    ("chosen", "host", "width"),
    [(None, "+avx512f", 16), (None, "-avx512f", 8), ("", "+avx512f", 8), ("+avx512f", "", 16)],
)
def test_the_lane_width_follows_the_features_compiled_for(monkeypatch, chosen, host, width):
    monkeypatch.setattr(simd.config, "CPU_FEATURES", chosen)
    monkeypatch.setattr(simd.codegen, "get_host_cpu_features", lambda: host)
    assert simd.lane_width() == width


# LLVM splits a vector that is too wide for the processor, so any machine can run both widths.
ON_ANOTHER_WIDTH = """
import runpy, sys
from numba.core import codegen
host = codegen.get_host_cpu_features
codegen.get_host_cpu_features = lambda: "+avx512f"
from mtc.methods.cp import simd
codegen.get_host_cpu_features = host
assert simd.LANE == int(sys.argv[2])
tests = runpy.run_path(sys.argv[1])
tests["test_terms_answer_as_the_dense_equations_do"](tests["SparseTerm"], (9, 6, 11), 3)
tests["test_gathered_gram_matrices_span_batches_and_empty_slabs"](50)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "width"), [({"NUMBA_CPU_NAME": "generic"}, 8), ({}, 16)])
def test_the_kernels_are_right_at_both_widths(tmp_path, settings, width):
    environment = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    environment |= settings | {"NUMBA_CACHE_DIR": str(tmp_path)}
    words = [sys.executable, "-c", ON_ANOTHER_WIDTH, __file__, str(width)]
    subprocess.run(words, env=environment, check=True)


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

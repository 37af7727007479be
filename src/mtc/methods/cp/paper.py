"""MTC as published, and its ablations."""

from dataclasses import replace

from mtc.core.problem import Problem
from mtc.core.shards import ShardedProblem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.als import interim_als
from mtc.methods.cp.iteration import iterate
from mtc.methods.cp.starts import start
from mtc.methods.cp.system import System


def mtc(problem: Problem | ShardedProblem, options: Options, callback: Callback) -> Fit:
    system = System.of(problem)
    sweeps = interim_als(system, start(problem, system, options, interim_als), options)
    return iterate(sweeps, system.model, options, callback)


def no_multiresolution(problem: Problem, options: Options, callback: Callback) -> Fit:
    return mtc(problem, replace(options, init="random"), callback)


def no_jacobi(problem: Problem, options: Options, callback: Callback) -> Fit:
    return mtc(problem, replace(options, jacobi_iter=0), callback)


def neither(problem: Problem, options: Options, callback: Callback) -> Fit:
    return mtc(problem, replace(options, init="random", jacobi_iter=0), callback)

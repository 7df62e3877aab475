"""The likeliest states along a log, given a model, its loads and the sizes of its errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from learnrmpc._checks import Array
from learnrmpc.learning.labels.prepared import Indices, Mask
from learnrmpc.learning.suggestions.stretches import DRIFT

_UNSEEN = 1e-14  # the weight that pins a state which no output shows


class Chain:
    """Some steps of a log, and the rows at which they start or end."""

    def __init__(self, steps: Indices) -> None:
        self.steps = steps
        self.rows = np.union1d(steps, steps + 1)
        self.starts = np.searchsorted(self.rows, steps)

    def dynamics(self, A: Array) -> sparse.csr_array:
        """The map from the states at all rows to x⁺ − A x at all steps."""
        identity = sparse.eye_array(len(self.rows), format="csr")
        after = sparse.kron(identity[self.starts + 1], sparse.eye_array(len(A)))
        return sparse.csr_array(after - sparse.kron(identity[self.starts], sparse.csr_array(A)))


@dataclass(frozen=True, eq=False)
class Smoothed:
    """x⁺ = A x + drive + F pushes at each step of a chain, and y = C x + misreadings at each row."""

    states: Array
    pushes: Array
    misreadings: Array
    deviations: Array  # the usual standard deviation of each state's estimate


def state_scales(A: Array, pushes: Array) -> Array:
    """How far a few steps of these pushes, one in each column, move each state."""
    squares = np.zeros(len(A))
    for _ in range(len(A)):
        squares += (pushes**2).sum(axis=1)
        pushes = A @ pushes
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def from_exact_states(chain: Chain, A: Array, C: Array, F: Array, outputs: Array, drive: Array) -> Smoothed:
    """Where C and F are square, and the sensors make no error."""
    states = np.asarray(np.linalg.solve(C, outputs[chain.rows].T).T, dtype=float)
    moves = states[chain.starts + 1] - states[chain.starts] @ A.T - drive
    pushes = np.linalg.solve(F, moves.T).T
    return Smoothed(states, pushes, np.zeros_like(states), np.zeros(len(A)))


def smooth(
    chain: Chain,
    A: Array,
    C: Array,
    F: Array,
    outputs: Array,
    drive: Array,
    sizes: Array,
    free: tuple[Mask, Array],
) -> Smoothed:
    """`sizes` are those of `Contrasts`. `free` says where each term may push harder, and how hard.

    Each drift is one more state. With D x = drive + errors, and the errors' covariances R and Q, solve

        Cᵀ R⁻¹ C x + Dᵀ λ = Cᵀ R⁻¹ y              D x − Q λ = drive
    """
    n, n_pushes = F.shape
    q = len(C)
    sensors, quick, drifts = np.split(sizes, [q, q + n_pushes])
    p = len(drifts)
    A = np.block([[A, F[:, :p] * drifts], [np.zeros((p, n)), DRIFT * np.eye(p)]])
    F = block_diag(F, np.eye(p))
    usual = np.append(quick, np.full(p, np.sqrt(1 - DRIFT**2)))
    variances = np.tile(usual**2, (len(chain.steps), 1))
    variances[:, :p] += free[0] * free[1] ** 2

    # The unknowns are scaled changes from a rough guess, which keeps the digits of small errors.
    scales = state_scales(A, F * usual)
    readings = outputs[chain.rows]
    guess = np.pad(readings @ np.linalg.pinv(C).T, ((0, 0), (0, p)))
    C = np.pad(C, ((0, 0), (0, p)))
    moves = np.pad(drive, ((0, 0), (0, p))) + guess[chain.starts] @ A.T - guess[chain.starts + 1]
    seen = C * scales / sensors[:, None]
    pushing = F / scales[:, None]

    # A drift's first value has its usual size.
    is_first = np.diff(chain.rows, prepend=-2) > 1
    diagonal = _UNSEEN + np.outer(is_first, np.append(np.zeros(n), scales[n:] ** 2))
    H = _blocks(seen.T @ seen + diagonal[:, :, None] * np.eye(n + p))
    Q = _blocks(np.einsum("is,ks,js->kij", pushing, variances, pushing))
    D = chain.dynamics(A * scales / scales[:, None])
    factors = splu(sparse.block_array([[H, D.T], [D, -Q]], format="csc"))
    right = np.concatenate([((readings - guess @ C.T) / sensors @ seen).ravel(), (moves / scales).ravel()])
    changes, multipliers = np.split(factors.solve(right).reshape(-1, n + p), [len(chain.rows)])

    states = guess + changes * scales
    pushes = (variances * (multipliers @ pushing))[:, :n_pushes]
    pushes[:, :p] += states[chain.starts, n:] * drifts
    middle = (n + p) * chain.starts[_well_inside(chain, free[0])] + np.arange(n)
    units = np.zeros((len(right), n))
    units[middle, np.arange(n)] = 1.0
    deviations = scales[:n] * np.sqrt(np.abs(np.diag(factors.solve(units)[middle])))
    return Smoothed(states[:, :n], pushes, readings - states @ C.T, deviations)


def _blocks(blocks: Array) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


def _well_inside(chain: Chain, free: Mask) -> int:
    """The middle step of the longest stretch with no gap and no free push."""
    ends = np.flatnonzero((np.diff(chain.steps, prepend=-2) > 1) | free.any(axis=1))
    lengths = np.diff(ends, append=len(chain.steps))
    return int(ends[lengths.argmax()] + lengths.max() // 2)

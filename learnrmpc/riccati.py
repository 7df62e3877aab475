"""The LQR gain of a pair (A, B), and the reason if there is none."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import InputError

STABLE = 1 - 1e-12  # a spectral radius above this is 1, up to rounding
_MARGINAL = 1e-6  # a repeated eigenvalue is known to about the root of the rounding error
_NEGLIGIBLE = 1e-11  # beside 1


def optimal_gain(A: Array, B: Array, G: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """(K, P) for u = K x and checked weights. G serves only to explain a failure."""
    try:
        P = solve_riccati(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A).astype(float)
        if np.abs(np.linalg.eigvals(A + B @ K)).max() < STABLE:
            return K, P
    except ValueError:  # LinAlgError included
        pass
    raise InputError(_why_no_gain(A, B, G))


def solve_riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """P = AᵀP A − AᵀP B (R + BᵀP B)⁻¹ BᵀP A + Q, or a ValueError.

    scipy first balances the matrices, which helps where the units differ widely. But an entry such as 1e-33
    in place of 0 misleads that, and the answer is then wrong with no error. So the equation decides.
    """
    from scipy.linalg import solve_discrete_are

    answers = []
    for balanced in (True, False):
        with suppress(ValueError), np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, R, balanced=balanced)
            residual = A.T @ P @ (A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)) + Q - P
            size = np.sqrt(np.abs(np.diag(P)))
            error = np.abs(residual / np.maximum(np.outer(size, size), _NEGLIGIBLE * size.max() ** 2))
            if error.max() < _NEGLIGIBLE:
                return P
            answers.append((np.nan_to_num(error.max(), nan=np.inf), P))
    if not answers:
        raise ValueError("The Riccati equation has no stabilising solution.")
    return min(answers, key=lambda answer: answer[0])[1]


def _why_no_gain(A: Array, B: Array, G: Array) -> str:
    unreached = unreached_rows(A, B)
    modes, vectors = np.linalg.eig((unreached @ A @ unreached.T).T)
    if np.abs(modes).max(initial=0) < 1 - _MARGINAL:
        return (
            "No stabilising LQR gain exists: Q ignores a mode on the unit circle, or (A, B) is barely "
            "stabilisable. Give every state a positive weight in Q, and check B."
        )
    worst = np.abs(modes).argmax()
    size = abs(modes[worst])
    row = vectors[:, worst] @ unreached  # row·x⁺ = mode · row·x, whatever the input
    states = [f"x[{j}]" for j in np.flatnonzero(np.abs(row) > _NEGLIGIBLE)]
    what = states[0] if len(states) == 1 else f"a combination of {', '.join(states[:-1])} and {states[-1]}"
    fate = f"grows {size:.4g}-fold in each step" if size > 1 + _MARGINAL else "does not decay by itself"
    remedy = "Check A and B, or leave it out of the model."
    if np.abs(row @ G).max() > _NEGLIGIBLE * np.abs(G).max():
        remedy += " The feedback is designed without d, so if d steadies it, move d's slope into A."
    if size <= 1 + _MARGINAL:
        remedy += (
            " The plant must be able to rest under linear feedback. A wheeled robot cannot, since at rest no "
            "input moves it sideways: model its error from a path that it follows at speed."
        )
    return f"The plant's (A, B) is not stabilisable: no input reaches {what}, which {fate}. {remedy}"


def unreached_rows(A: Array, B: Array) -> Array:
    """Orthonormal rows that are zero on B, A B, A² B and so on."""
    rows = np.eye(len(A))
    lengths = np.linalg.norm(B, axis=0)
    reached = B / np.where(lengths > 0, lengths, 1.0)
    while len(rows) and reached.size:
        left, values, _ = np.linalg.svd(rows @ reached)
        rank = int((values > _NEGLIGIBLE).sum())
        new, rows = np.split(left.T @ rows, [rank])
        reached = A @ new.T / (np.linalg.norm(A, 2) or 1.0)
    return rows

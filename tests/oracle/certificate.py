"""The certificate of docs/method-control.md in plain numpy. It shares no code with the package.

It is slow and simple: it boxes no generator, takes the lags one by one, measures each noise by its vertices,
and allows nothing for rounding. Each uncertain quantity is a *form*: a row of factors on 1, on the generators
of the first set, and on the causes (ρ, ε, v, Δu, w, n) of each step.
"""

from typing import NamedTuple

import numpy as np

DECAY = 1e-6  # α of Lemma 2
MOST_LAGS = 4096
GROWTH = 1e-4  # by this share of their widths the tail's boxes grow beyond what was reached
TRIES = 60
OUTWARD = np.array([-1, 1, 1])  # for a box's (lower, upper, r)


class Claim(NamedTuple):
    """What a controller says: that these offsets are safe under these gains, from this estimate."""

    K: np.ndarray
    M: np.ndarray
    F: np.ndarray
    L: np.ndarray
    w_middle: np.ndarray
    n_middle: np.ndarray
    estimate: np.ndarray
    past: np.ndarray  # newest first
    error: np.ndarray  # the columns (centre, generators)
    first_input: np.ndarray
    offsets: np.ndarray
    slopes: list  # for each term, a row for each stage and the last for the tail; any values are valid


def on_grid(term, table, lines):
    """A table where these lines cross, one array of them for each feature. It is constant beyond its ends."""
    for axis, line in zip(term.axes, lines, strict=True):
        weights = np.array([np.interp(line, axis, node) for node in np.eye(len(axis))])
        table = np.tensordot(table, weights, (0, 0))
    return table


def lemma_1(term, box, slope):
    """ρ_min, ρ_max and the bound on |ε|."""
    lines = [
        np.unique(np.clip([*side[:2], *axis], *side[:2])) for axis, side in zip(term.axes, box, strict=True)
    ]
    rho = on_grid(term, (term.lower + term.upper) / 2, lines)
    rho = rho - sum(J * f for J, f in zip(slope, np.ix_(*lines), strict=True))
    bend = 0.0
    for i, line in enumerate(lines):
        bend += box[i, 2] * np.abs(np.diff(np.moveaxis(rho, i, -1)) / np.diff(line)).max(initial=0)
    nu = on_grid(term, (term.upper - term.lower) / 2, lines).max()
    return rho.min(), rho.max(), nu + min(np.ptp(rho), bend)


class Certificate:
    """`excess` is by how much a claim may break a limit. It is certified if that is at most 0."""

    def __init__(self, plant, terms, claim):
        self.plant, self.terms, self.claim = plant, terms, claim
        self.C = np.eye(plant.n_states) if plant.C is None else plant.C
        self.is_exact = plant.C is None and plant.sensor_noise is None
        noises = (plant.input_error, plant.process_noise, plant.sensor_noise)
        sizes = (plant.n_inputs, plant.n_states, len(self.C))
        self.vertices = [
            np.zeros((1, size)) if noise is None else noise.vertices()
            for noise, size in zip(noises, sizes, strict=True)
        ]
        *self.splits, self.causes = np.cumsum([len(terms), len(terms), plant.n_measured, *sizes])
        self.first_cause = claim.error.shape[1]

    def excess(self, v_ranges, lower, upper):
        """Each argument has a row for each stage, and the last for the tail. x ∈ X now is not checked."""
        claim = self.claim
        n = self.plant.n_states
        N = len(claim.offsets) - 1
        columns = np.eye(self.first_cause + N * self.causes)
        xi = np.outer(np.concatenate([np.zeros(n), claim.estimate, claim.past]), columns[0])
        xi[slice(n, 2 * n) if self.is_exact else slice(n), : self.first_cause] += claim.error

        def enclose(k, t, features):
            slope = claim.slopes[t][k]
            return slope, *lemma_1(self.terms[t], as_box(self.reach(features)), slope)

        worst = -np.inf
        for k, causes in enumerate(np.split(columns[self.first_cause :], N)):
            xi, watched, _ = self.step(xi, columns[0], causes, k, v_ranges[k], enclose)
            worst = np.max([worst, self.beyond(self.reach(watched), lower[k], upper[k], k)])
        return np.max([worst, self.beyond(self.tail(xi, v_ranges[N]), lower[N], upper[N], N)])

    def step(self, xi, one, causes, k, v_range, enclose):
        """The forms of ξ⁺, of all that has limits, and of each term's (f̂, f, f − f̂)."""
        plant, claim = self.plant, self.claim
        n, m = plant.B.shape
        e, estimate, past = np.split(xi, [n, 2 * n])
        of_rho, of_eps, of_v, du, w, noise = np.split(causes, self.splits)
        v = np.outer(v_range.mean(axis=1), one) + np.diff(v_range) / 2 * of_v
        mean, miss = np.zeros((2, len(self.terms), len(one)))
        features = {}

        def bound_terms(acting, on_input):
            for t, term in enumerate(self.terms):
                if any(feature >= n for feature in term.features) == on_input:
                    seen = np.vstack([estimate, acting])[list(term.features)]
                    off = np.vstack([e, du])[list(term.features)]
                    features[t] = np.vstack([seen, seen + off, off])
                    slope, least, most, eps = enclose(k, t, features[t])
                    mean[t] = slope @ seen + (most + least) / 2 * one + (most - least) / 2 * of_rho[t]
                    miss[t] = slope @ off + eps * of_eps[t]
                    if k == 0 and not self.is_exact:  # the estimate is a point
                        mean[t] = on_grid(term, (term.lower + term.upper) / 2, seen[:, :1]).item() * one

        bound_terms(0 * du, False)
        u = claim.K @ xi[n:] + claim.M @ mean + claim.F @ v + np.outer(claim.offsets[k], one)
        if k == 0:
            u = np.outer(claim.first_input, one)
        acting = past[-m:] if plant.delay else u
        bound_terms(acting, True)

        w_middle, n_middle = np.outer(claim.w_middle, one), np.outer(claim.n_middle, one)
        prediction = plant.A @ estimate + plant.B @ acting + plant.G @ mean + w_middle
        prediction += plant.E @ v if plant.n_measured else 0
        h = plant.A @ e + plant.B @ du + plant.G @ miss + w - w_middle
        correction = claim.L @ (self.C @ h + noise - n_middle)
        following = np.vstack([h - correction, prediction + correction, np.vstack([u, past])[:-m]])
        watched = [estimate + e, plant.states.A @ (estimate + e), plant.inputs.A @ u]
        if plant.input_rates is not None:
            watched.append(plant.input_rates.A @ (u - past[:m]))
        return following, np.vstack(watched), [features[t] for t in range(len(self.terms))]

    def beyond(self, reach, lower, upper, k):
        plant = self.plant
        n = plant.n_states
        rates = [] if plant.input_rates is None else plant.input_rates.b
        by_row = reach[n:, 1] - np.concatenate([plant.states.b, plant.inputs.b, rates])
        if k == 0:
            return by_row[len(plant.states.b) :].max()
        return np.concatenate([by_row, lower - reach[:n, 0], reach[:n, 1] - upper]).max()

    def support(self, factors):
        """The most that the causes of one step can add, with these factors along the last axis."""
        *segments, du, w, noise = np.split(factors, self.splits, axis=-1)
        most = sum(np.abs(part).sum(axis=-1) for part in segments)
        return most + sum(
            (part @ V.T).max(axis=-1) for part, V in zip((du, w, noise), self.vertices, strict=True)
        )

    def most(self, forms):
        causes = forms[..., self.first_cause :]
        steps = causes.reshape(*forms.shape[:-1], causes.shape[-1] // self.causes, self.causes)
        first = np.abs(forms[..., 1 : self.first_cause]).sum(axis=-1)
        return forms[..., 0] + first + self.support(steps).sum(axis=-1)

    def reach(self, forms):
        return np.column_stack([-self.most(-forms), self.most(forms)])

    def tail(self, start, v_range):
        """The reach of all that has limits, over all lags, once the boxes hold what the tail reaches."""
        size = len(start)
        columns = np.eye(1 + size + self.causes)
        N = len(self.claim.offsets) - 1
        boxes = [None] * len(self.terms)

        def enclose(k, t, _):
            slope = self.claim.slopes[t][k]
            return (slope, 0, 0, 0) if boxes[t] is None else (slope, *lemma_1(self.terms[t], boxes[t], slope))

        for attempt in range(TRIES):
            following, watched, features = self.step(
                columns[1 : 1 + size], columns[0], columns[1 + size :], N, v_range, enclose
            )
            at_start, for_ever = self.lags(following, np.vstack([watched, *features]), start)
            ends = np.cumsum([len(rows) for rows in (watched, *features)])[:-1]
            limited, *reached = np.split(for_ever if attempt else at_start, ends)
            reached = [as_box(reach) for reach in reached]
            if attempt and all(
                (new * OUTWARD <= old * OUTWARD).all() for new, old in zip(reached, boxes, strict=True)
            ):
                return limited
            boxes = [
                box + GROWTH * attempt**2 * OUTWARD * np.column_stack([np.diff(box[:, :2])] * 2 + [box[:, 2]])
                for box in reached
            ]
        return np.full_like(limited, np.nan)

    def lags(self, following, rows, start):
        """The reach of `rows` at lag 0 and over all lags (Lemma 2). Both act on (1, ξ, causes)."""
        size = len(start)
        c, Phi, Gamma = np.split(following, [1, 1 + size], axis=1)
        rest = np.linalg.solve(np.eye(size) - Phi, c[:, 0])
        away = start - np.outer(rest, np.eye(start.shape[1])[0])
        powers = np.eye(size)[None]
        while not np.abs(last := powers[-1] @ Phi).sum(axis=1).max() <= DECAY:
            assert len(powers) < MOST_LAGS, "the tail does not decay"
            powers = np.concatenate([powers, last @ powers])

        def before_s(l):
            """The most of l (ξ_j − ξ*) at each lag j < s, and the support of S_s."""
            entered = self.support(l @ powers @ Gamma)
            return self.most(l @ powers @ away) + entered.cumsum(axis=0) - entered, entered.sum(axis=0)

        D, S = (bound.max() for bound in before_s(np.vstack([np.eye(size), -np.eye(size)])))
        constant, l, direct = np.split(np.vstack([-rows, rows]), [1, 1 + size], axis=1)
        early, late = before_s(l)
        late += np.abs(l @ last).sum(axis=1) * max(D, S / (1 - DECAY))
        most = (
            constant[:, 0] + l @ rest + self.support(direct) + [early[0], np.maximum(early.max(axis=0), late)]
        )
        return most.reshape(2, 2, -1).transpose(0, 2, 1) * OUTWARD[:2]


def as_box(reach):
    """Rows of (lower, upper, r), from the reach of (f̂, f, f − f̂)."""
    seen, true, off = np.split(reach, 3)
    both = np.hstack([seen, true])
    return np.column_stack([both.min(axis=1), both.max(axis=1), np.abs(off).max(axis=1)])

"""Ground truths and answers from plain dense algebra, which share no code with the package."""

import numpy as np
from scipy.sparse import csr_array

import learnrmpc as lr
from learnrmpc.learning.bounds import registry
from learnrmpc.learning.bounds.ridge import RidgeBound
from learnrmpc.learning.labels.weighted import WindowLabels

BOUNDS = [bound.name for bound in registry.BOUNDS]
RIDGE_BOUNDS = [bound.name for bound in registry.BOUNDS if isinstance(bound, RidgeBound)]
NOISES = {  # each is 1-sub-Gaussian
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "two-point": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
}


def column(values):
    return np.reshape(values, (-1, 1)).astype(float)


def weights(kernel, X, ridge, queries):
    """a(x) in rows."""
    return np.linalg.solve(kernel(X, X) + ridge * np.eye(len(X)), kernel(X, queries)).T


def worst_function(kernel, norm, points, coefficients):
    """The f of this norm that makes Σ c_i f(x_i) largest."""
    c = norm * coefficients / np.sqrt(coefficients @ kernel(points, points) @ coefficients)
    return lambda X: kernel(np.reshape(X, (-1, points.shape[1])), points) @ c


def worst_for_mean(kernel, norm, X, query, a):
    """The f of this norm that makes f(x) − aᵀf(X) largest."""
    return worst_function(kernel, norm, np.vstack([query, X]), np.append(1.0, -a))


def box_plant(states, terms=1, size=1.0, process_noise=None):
    """A plant whose first states are driven by the unknown terms, with X = [−size, size]ⁿ."""
    box, eye = lr.Polytope.box([-size] * states, [size] * states), np.eye(states)
    return lr.Plant(0.5 * eye, eye, eye[:, :terms], box, box, process_noise)


def encloses(interval, values):
    lower, upper = (np.reshape(side, np.shape(values)) for side in interval)
    return bool(np.all((lower <= values) & (values <= upper)))


def half_width(interval):
    return (interval[1] - interval[0]) / 2


def windows(points, weights, values, errors, **others):
    """Labels of the first term, at exact features and resting on no range unless `others` say so."""
    count = len(values)
    fields = {
        "features": tuple(range(points.shape[1])),
        "points": points,
        "radii": np.zeros_like(points),
        "weights": csr_array(np.array(weights, dtype=float)),
        "values": np.array(values, dtype=float),
        "errors": np.zeros(count) + errors,
        "rows": np.arange(count),
        "lengths": np.ones(count, dtype=int),
        "ranges": np.array([[-np.inf, np.inf]]),
    }
    return WindowLabels(**(fields | others))

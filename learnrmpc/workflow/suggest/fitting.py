"""The fit of a problem file's model to its log, and the entries that the fit changes."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from learnrmpc._checks import Array
from learnrmpc.errors import InputError
from learnrmpc.learning.labels.prepared import Mask, PreparedLog
from learnrmpc.learning.labels.steps import streaks
from learnrmpc.learning.suggestions.error_bounds import shows_sensor_noise
from learnrmpc.learning.suggestions.findings import oddness
from learnrmpc.learning.suggestions.fit import fit_model, own_shares
from learnrmpc.learning.suggestions.linear_model import LATE, Load, Measurements, Model
from learnrmpc.learning.suggestions.model_fit import ModelFit
from learnrmpc.learning.suggestions.split import ROOM, split_error
from learnrmpc.learning.suggestions.written_numbers import with_clear_changes
from learnrmpc.limits import MAX_DELAY
from learnrmpc.plant import Plant, arguments_of, output_matrix
from learnrmpc.workflow.parts import Part, read_parts, read_tuning, read_whole
from learnrmpc.workflow.problem.model import KERNELS, Exclusion, Matrices, ProblemData, Unknown
from learnrmpc.workflow.suggest.proposal import FileProposal, written_table

_DETERMINED = 1e-3  # the share of a named parameter's effect that no other may be able to mimic
_MOST = 0.5
_ODD = 2.0  # times the usual large errors: beyond a limit, this is reason to try without those rows


@dataclass(frozen=True)
class FittedProblem:
    """A problem with the fitted model in place of the written one, and the part of the log that was used."""

    problem: ProblemData
    part: Part
    fit: ModelFit


def read_part(problem: ProblemData) -> Part:
    """The tuning part, or with none all but the held-out part. `held_out_files` are not opened."""
    if problem.logs.tuning_fraction:
        return read_tuning(problem)
    return read_parts(replace(problem, logs=replace(problem.logs, held_out_files=[]))).by_key["learning"]


def _known_at(problem: ProblemData, term: Unknown, points: Array) -> Array:
    """NaN beyond the limits of the formula's variables, where `design` has no table of it."""
    assert term.known is not None
    indices = problem.variables(np.arange(points.shape[1], dtype=float))
    used = sorted({int(indices[name]) for name in term.known.variables})
    lower, upper = problem.limits_of(used)
    inside = ((points[:, used] >= lower) & (points[:, used] <= upper)).all(axis=1)
    nearest = points.copy()
    nearest[:, used] = points[:, used].clip(lower, upper)
    return np.where(inside, problem.known_at(term, nearest), np.nan)


def loads_of(problem: ProblemData) -> list[Load]:
    """What the file says of each term's shape."""
    loads = []
    for term in problem.terms:
        scales = term.settings.get("length_scale")
        scales = None if scales is None else tuple(np.broadcast_to(scales, len(term.features)).tolist())
        known = partial(_known_at, problem, term) if term.known else None
        loads.append(Load(term.features, term.breaks, KERNELS[term.kernel], scales, known))
    return loads


def _model_of(problem: ProblemData) -> Model:
    plant = problem.plant
    written = problem.written
    step = plant.step if problem.continuous else None
    return Model(
        written.A, written.B, written.G, output_matrix(plant), step, written.E, plant.delay, plant.ode
    )


def _with_model(problem: ProblemData, model: Model) -> ProblemData:
    """The problem as it would be read with these numbers in it."""
    assert model.E is not None
    written = Matrices(model.A, model.B, model.G, model.E)
    arguments: dict[str, Any] = arguments_of(problem.plant) | {"A": model.A, "B": model.B, "G": model.G}
    arguments |= {"E": model.E if model.E.size else None, "delay": max(model.delay, 0)}
    build = partial(Plant.from_continuous, ode=problem.plant.ode) if problem.continuous else Plant
    logs = replace(problem.logs, input_shift=problem.logs.input_shift + (model.delay == LATE))
    continuous = written if problem.continuous else None
    return replace(
        problem, plant=build(**arguments), written=written, continuous=continuous, parameters=[], logs=logs
    )


def _named(problem: ProblemData) -> dict[str, Array]:
    return {each.name: np.hstack([each.A, each.B, each.E]) for each in problem.parameters}


def _delays(log: PreparedLog, measurements: Measurements) -> range:
    """A late input can be tried only where the parts of a step are the log's rows."""
    rows_in_step = np.median(np.diff(log.rows)) if len(log) > 1 else 1
    return range(LATE if rows_in_step == measurements.parts else 0, MAX_DELAY + 1)


def _fit(problem: ProblemData, log: PreparedLog, *, find_delay: bool = False) -> ModelFit:
    """With sensors that may err, unless the states are measured and show no noise or may have none."""
    plant = problem.plant
    measurements = Measurements.from_log(log, plant.step)
    delays = _delays(log, measurements) if find_delay else None
    fit = partial(fit_model, _model_of(problem), measurements, loads_of(problem), _named(problem), delays)
    if plant.C is not None or plant.sensor_noise is not None:
        return fit(sensors=True)
    needs_exact_states = problem.controller is not None and problem.controller.kind == "robust"
    if problem.bound.takes_windows and not needs_exact_states:
        noisy = fit(sensors=True)
        if log.interpolation.any() or shows_sensor_noise(noisy):
            return noisy
    return fit(sensors=False)


def _beyond_limits(problem: ProblemData, log: PreparedLog) -> Mask:
    """For each row, whether it is below and above the limits of each output and input, side by side."""
    plant = problem.plant
    C = output_matrix(plant)
    lower, upper = np.hstack([[-plant.states.support(-C), plant.states.support(C)], plant.inputs.bounds()])
    values = np.hstack([log.outputs, log.inputs])
    return np.hstack([values < lower, values > upper])


def _spoiled(found: FittedProblem) -> Mask:
    """For each row and limit, whether the plant is beyond it and another one, as when a tank overflows.

    What drives an output beyond its limit starts within it, so the odd rows next to such a stay count too.
    """
    log = found.part.log
    fit = found.fit
    beyond = _beyond_limits(found.problem, log)
    path = fit.everywhere()
    steps = path.chain.steps
    within = (beyond[steps] | beyond[steps + 1]).sum(axis=1) == 0
    if within.all() or not within.any():
        return np.zeros_like(beyond)
    sizes = np.zeros(len(log))
    sizes[steps] = oddness(fit, path, within)
    sizes[1:] = np.maximum(sizes[1:], sizes[:-1])
    spoiled = np.zeros_like(beyond)
    for column, own in enumerate(beyond.T):
        is_output = column % (beyond.shape[1] // 2) < found.problem.plant.n_outputs
        stays, _ = label(own | (is_output & (sizes > 1)))
        spoiled[:, column] = np.isin(stays, np.intersect1d(stays[own], stays[sizes > _ODD]))
    left_out = spoiled.sum(axis=1) > 0
    if not left_out.any() or left_out.mean() > _MOST:
        return np.zeros_like(beyond)
    rest = _fit(found.problem, log.without(left_out))
    return spoiled & (split_error(fit, path=path).times(split_error(rest)) > ROOM)


def _without_spoiled_rows(
    problem: ProblemData, contents: dict[str, Any], log: PreparedLog, spoiled: Mask, proposal: FileProposal
) -> ProblemData:
    """Exclude those rows of `log`. Where they are the rule, all beyond that limit go, even held out."""
    whole = read_whole(problem, problem.logs.files)
    rows = whole.log.rows
    ends = np.where(whole.log.joined, np.roll(rows, -1), rows + 1)
    seen = _beyond_limits(problem, log)
    is_the_rule = (spoiled & seen).sum(axis=0) > _MOST * seen.sum(axis=0)
    margin = int(streaks((spoiled & ~seen).sum(axis=1) > 0).max())
    is_beyond = _beyond_limits(problem, whole.log)[:, is_the_rule].any(axis=1)
    is_excluded = maximum_filter1d(is_beyond, 2 * margin + 1)
    steps = np.flatnonzero(is_excluded | np.isin(rows, log.rows[spoiled.any(axis=1)]))
    lines = np.concatenate([np.arange(rows[step], max(ends[step], rows[step] + 1)) for step in steps])
    added = tomllib.loads(whole.sources.exclusion(lines))["exclude"]
    own = written_table(contents, ("log",)).get("exclude", [])
    own = own if isinstance(own, list) else [own]
    proposal.add(("log",), "exclude", own + added, "beyond the limits, where the model does not hold")

    names = [*problem.output_names, *problem.input_names]
    sides = [f"{name!r} is {side} its limit" for side in ("below", "above") for name in names]
    stretches = whole.sources.stretches(lines)
    where = " or ".join(np.array(sides)[spoiled.any(axis=0)])
    text = (
        f"Where {where}, the plant follows the model much worse, as if it "
        f"saturated or was pushed. Those lines are excluded: {whole.sources.places(stretches)}. If it can do "
        "the same within the limits, W does not cover that."
    )
    proposal.warnings.append(whole.sources.finding("beyond-limits", text, stretches))
    paths = {whole.sources.as_written(file): file for file in problem.logs.files}
    exclude = [Exclusion(paths[each["file"]], each["from"], each["to"]) for each in added]
    return replace(problem, logs=replace(problem.logs, exclude=problem.logs.exclude + exclude))


def _describe_changes(old: ProblemData, new: ProblemData) -> list[str]:
    """How the numbers that the user wrote have changed."""
    changes = []
    if new.logs.input_shift != old.logs.input_shift:
        changes.append("that each input was logged one row after it acted")
    if new.plant.delay != old.plant.delay:
        changes.append(f"a delay of {new.plant.delay} step(s), not {old.plant.delay}")
    before, after = (_model_of(each).matrix for each in (old, new))
    changed = before != after
    for direction in _named(old).values():
        changed &= direction == 0
    for j in np.flatnonzero(changed.any(axis=0)):
        name = [*old.feature_names, *old.measured_names][j]
        if j < old.plant.n_states:
            changes.append(f"another damping of {name!r} ({after[j, j]:.6g} in A, not {before[j, j]:.6g})")
        else:
            i = np.abs(before[:, j]).argmax()
            changes.append(f"{after[i, j] / before[i, j]:.3g} times the gain of {name!r}")
    return changes


def _enter_model(
    old: ProblemData, new: ProblemData, contents: dict[str, Any], proposal: FileProposal
) -> None:
    written = written_table(contents, ("plant",))
    for key in ("A", "B", "E"):
        matrix = getattr(new.written, key)
        is_named = any(getattr(each, key).any() for each in old.parameters)
        if is_named or not np.array_equal(matrix, getattr(old.written, key)):
            as_written = matrix.reshape(np.shape(written[key])).tolist()
            proposal.add(("plant",), key, as_written, f"fitted to the log; was {written[key]}")
    if new.logs.input_shift != old.logs.input_shift:
        proposal.add(("log",), "input_shift", new.logs.input_shift, "an input acts before its row")
    delay = new.plant.delay
    if delay == old.plant.delay:
        return
    proposal.add(("plant",), "delay", delay, f"fitted to the log; was {old.plant.delay}")
    if "delay" in written:
        proposal.warn("value-replaced", f"The log contradicts delay = {written['delay']}: it shows {delay}.")
    if delay and old.controller and old.controller.kind == "robust":
        proposal.warn(
            "needs-tube", 'The "robust" controller takes no delay. Write type = "tube" under [controller].'
        )


def _fitted_model(problem: ProblemData, part: Part, *, find_delay: bool) -> tuple[FittedProblem, str, float]:
    """Also the named parameters' values in words, and how many times smaller the changes make the errors."""
    first = _fit(problem, part.log, find_delay=find_delay)
    shares = own_shares(first, _named(problem)) if problem.parameters else {}
    if hidden := [name for name, share in shares.items() if share < _DETERMINED]:
        raise InputError(
            f"the log does not determine {' and '.join(hidden)}. Write a number in place of a name, or log "
            "inputs that vary, and not only by feedback."
        )
    values = ", ".join(f"{name} = {value:.4g}" for name, value in first.values.items())
    delays = _delays(part.log, first.log)
    fit, shrinks = with_clear_changes(first, _named(problem), _model_of(problem).matrix, delays)
    fitted = _with_model(problem, fit.model)
    if fit.model.delay == LATE:
        part = read_part(fitted)
    if fitted.continuous:
        part = replace(part, log=part.log.with_continuous((fit.model.A, fit.model.B)))
    if fit is not first:  # a wrong model may have passed for a noisy sensor, or have hidden one
        fit = _fit(fitted, part.log)
    return FittedProblem(fitted, part, fit), values, shrinks


def fit_problem(
    problem: ProblemData, contents: dict[str, Any], part: Part, proposal: FileProposal
) -> FittedProblem:
    """Fit the named entries, change what the log clearly contradicts, and leave out what spoils the fit."""
    find_delay = bool(problem.parameters) and "delay" not in written_table(contents, ("plant",))
    found, values, shrinks = _fitted_model(problem, part, find_delay=find_delay)
    if (spoiled := _spoiled(found)).any():
        problem = _without_spoiled_rows(problem, contents, found.part.log, spoiled, proposal)
        found, values, shrinks = _fitted_model(problem, read_part(problem), find_delay=find_delay)

    if values:
        proposal.notes.append(f"The fit gives {values}. Where a term could mimic one, it has the mean slope.")
    if changes := _describe_changes(problem, found.problem):
        gain = f" That makes the residuals {shrinks:.2g} times smaller." if shrinks > 1 else ""
        proposal.notes.append(
            f"The log shows {' and '.join(changes)}.{gain} Check that this is plausible: all else here rests "
            "on it."
        )
    _enter_model(problem, found.problem, contents, proposal)
    return found

"""From a design's folder and some logs to findings, and the short report."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.errors import AssumptionWarning, InputError
from learnrmpc.geometry.polytope import Polytope
from learnrmpc.io.files import PathLike, as_path
from learnrmpc.io.saving import load_disturbance_sets
from learnrmpc.learning.labels.preparation import prepare_log
from learnrmpc.learning.labels.prepared import Indices, LogError, PreparedLog, join_logs
from learnrmpc.sets.disturbance import DisturbanceSets, check_sets
from learnrmpc.workflow.findings import Finding, Place
from learnrmpc.workflow.loop.usage import describe_row
from learnrmpc.workflow.problem.model import ProblemData
from learnrmpc.workflow.requirements import check_requirements
from learnrmpc.workflow.run_check.motion import Misfit, Motion, one_step_plant
from learnrmpc.workflow.run_check.rows import Rows, Span
from learnrmpc.workflow.saved import read_saved_problem
from learnrmpc.workflow.sources import Sources, Stretch, read_log_file


@dataclass(frozen=True)
class RunCheck:
    """What `check_run` found. Printing it gives the report of `learnrmpc check`.

    Attributes
    ----------
    breaches : list of Finding
        What the run surely broke. It is empty if the command's status is 0.
    warnings : list of Finding
        What the logs leave open.
    """

    breaches: list[Finding]
    warnings: list[Finding]
    _table: list[tuple[str, str, str]] = field(repr=False)  # what was judged, the verdict, and the figures

    def __str__(self) -> str:
        left, middle = (max(len(row[column]) for row in self._table) for column in (0, 1))
        lines = [f"{what:<{left}}  {verdict:<{middle}}  {figures}" for what, verdict, figures in self._table]
        lines += ["", *(f"Breach: {found}" for found in self.breaches)]
        lines += [f"Warning: {found}" for found in self.warnings]
        lines += [] if self.breaches else ["The logs show no breach."]
        return "\n".join(lines)


def check_run(design: PathLike, logs: PathLike | Sequence[PathLike]) -> RunCheck:
    """Judge recordings against a saved design: its limits and rates, W(x), the noises' bounds and its step.

    Nothing is learned, and no file is written.

    Parameters
    ----------
    design : str or Path
        A folder that `learnrmpc design` or `Design.save` wrote.
    logs : str or Path, or a list of them
        With the columns and units that `[log]` in the design's problem file describes.

    Raises
    ------
    InputError
        If the design or a log cannot be read.
    """
    if not isinstance(design, str | os.PathLike):
        raise InputError(
            f"design must name a folder, not {design!r}. Call design.save(folder), and pass that folder."
        )
    problem, W = _load(as_path(design))
    given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    files = [as_path(log) for log in given]
    if not files:
        raise InputError("logs is empty. Name at least one recording.")
    return _Inspection(problem, W, files).result()


def _load(folder: Path) -> tuple[ProblemData, DisturbanceSets]:
    if not (folder / "summary.json").is_file():
        raise InputError(
            f"{folder} is no design. Name the folder that `learnrmpc design` wrote, then the logs."
        )
    problem = read_saved_problem(folder)
    check_requirements(replace(problem, controller=None))
    if not (folder / "W.json").exists():
        raise InputError(f"{folder} has no W.json, so there is no W(x) to check. Its report.html says why.")
    W = load_disturbance_sets(folder / "W.json")
    check_sets(one_step_plant(problem, W), W)
    return problem, W


class _Inspection:
    """Each method judges one promise, and adds a row to the table and its findings to the lists."""

    def __init__(self, problem: ProblemData, W: DisturbanceSets, files: Sequence[Path]) -> None:
        self._problem = problem
        self._sources = Sources([read_log_file(problem, file) for file in files], problem)
        self._breaches: list[Finding] = []
        self._warnings = self._sources.set_aside()
        self._table: list[tuple[str, str, str]] = []
        self._refusals: list[LogError] = []
        self._pull_in = None if W.ode is None else W.ode.pull_in
        self._rows = Rows(problem, self._sources)
        log = self._on_steps()
        self._motion = None if log is None else Motion(problem, W, log, self._rows)

    def result(self) -> RunCheck:
        problem = self._problem
        plant = problem.plant
        self._judge_limits(
            "state-limit", plant.states, problem.state_names, self._rows.of_state, self._pull_in
        )
        if problem.output_limits is not None:
            readings = [f"reading of {name}" for name in problem.output_names]
            self._judge_limits("output-limit", problem.output_limits, readings, self._rows.of_reading)
        self._judge_limits("input-limit", plant.inputs, problem.input_names, self._rows.of_input)
        if plant.input_rates is not None:
            changes = [f"Δ{name}" for name in problem.input_names]
            self._judge_limits("input-rate", plant.input_rates, changes, self._rows.of_change)
        if plant.measured_disturbances is not None:
            names = problem.measured_names
            self._judge_limits("measured-limit", plant.measured_disturbances, names, self._rows.of_measured)
        if plant.measured_rates is not None:
            changes = [f"Δ{name}" for name in problem.measured_names]
            self._judge_limits("measured-rate", plant.measured_rates, changes, self._rows.of_measured_change)
        if self._motion is not None:
            for j, term in enumerate(problem.terms):
                self._judge_term(term.name, list(self._motion.term_misfits(j)))
            self._judge_noises(list(self._motion.noise_misfits()))
            self._count_steps(self._motion)
        else:
            why = "the logs are not on the model's steps"
            self._table += [(f"{term.name} in W(x)", "unknown", why) for term in problem.terms]
        self._judge_timing()
        if self._refusals and not self._breaches:  # a breach is an answer; without one, none was reached
            raise self._refusals[0]
        return RunCheck(self._breaches, self._warnings, self._table)

    def _on_steps(self) -> PreparedLog | None:
        """The files that can be put on the model's steps. The others may still show a breach."""
        problem = self._problem
        logs = problem.logs
        model = problem.continuous
        options: dict[str, Any] = {
            key: getattr(logs, key) for key in ("jitter", "step", "resample", "unwrap")
        }
        options["continuous"] = None if model is None else (model.A, model.B)
        prepared = {}
        for number, file in enumerate(self._sources.files):
            whole_file = (Place(file.table.path),)
            signals: dict[str, Any] = file.signals
            try:
                with self._sources.blamed(number), warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", AssumptionWarning)
                    prepared[number] = prepare_log(problem.plant, **signals, **options)
            except LogError as error:
                self._refusals.append(error)
                self._warnings.append(Finding("unjudged-steps", f"W(x) was not checked. {error}", whole_file))
            for warning in caught:
                self._warnings.append(
                    Finding("log-note", f"{file.table.path}: {warning.message}", whole_file)
                )
        if not prepared:
            return None
        return join_logs(list(prepared.values()), self._sources.first_rows[list(prepared)])

    def _judge_limits(
        self,
        code: str,
        region: Polytope,
        names: Sequence[str],
        measure: Callable[[Array], Span | None],
        pull_in: Array | None = None,
    ) -> None:
        """`pull_in` is how far an ODE's path can go past its samples, for each row of the region."""
        for i in np.argsort(np.argmax(region.A != 0, axis=1), kind="stable"):
            direction = region.A[i]
            limit = describe_row(direction, region.b[i], names)
            span = measure(direction)
            caveat = ""
            if span is None and self._motion is not None:
                span = self._motion.of_state(direction)
                caveat = " That is worked out from the readings, so a wrong reading can look the same."
            if span is None or not len(span.rows):
                self._table.append((limit, "unknown", "the logs do not show it"))
                self._warnings.append(Finding("unjudged-limit", f"The logs cannot tell if {limit} held."))
                continue
            # A limit on one signal is written in that signal's own unit and sign.
            unit = direction.sum() if np.count_nonzero(direction) == 1 else 1.0
            least, most = ((side - region.b[i]) / abs(unit) for side in (span.least, span.most))
            most = most + (0.0 if pull_in is None else pull_in[i] / abs(unit))
            verdict = "kept"
            if (broken := least > span.rounding / abs(unit)).any():
                verdict = "BROKEN"
                text = f"{limit} was broken in {broken.sum()} row(s), the worst by {least.max():.3g} or more"
                stretches = self._worst_first(span.rows[broken], least[broken])
                self._breaches.append(self._finding(code, text, stretches, caveat))
            elif (is_open := most > span.rounding / abs(unit)).any():
                verdict = "unknown"
                text = (
                    f"The readings cannot tell if {limit} held. It may have been broken by {most.max():.3g}"
                )
                stretches = self._worst_first(span.rows[is_open], most[is_open])
                self._warnings.append(self._finding("unjudged-limit", text, stretches))
            reached = _from_to(span.least.max() / unit, span.most.max() / unit)
            self._table.append((limit, verdict, f"reached {reached}"))

    def _judge_term(self, name: str, misfits: list[Misfit]) -> None:
        what = f"{name} in W(x)"
        if not any(len(misfit.starts) for misfit in misfits):
            self._table.append((what, "unknown", "no stretch is long enough"))
            self._warnings.append(Finding("unjudged-steps", f"No stretch is long enough to check {name!r}."))
            return
        worst = max(misfit.excess.max(initial=0.0) for misfit in misfits)
        if stretches := self._blame(misfits, allow_chance=True):
            self._table.append((what, "BROKEN", f"outside by {worst:.3g}"))
            text = f"{name!r} left W(x), by about {worst:.3g} or more"
            self._breaches.append(self._finding("outside-w", text, stretches, _or_the_sensor(misfits)))
        elif stretches := self._blame(misfits, allow_chance=False):
            self._table.append((what, "unknown", f"outside by {worst:.3g}"))
            text = f"{name!r} seems to lie outside W(x), by up to {worst:.3g}"
            why = " Its random `noise` explains that, but only if it is an error of the log alone."
            self._warnings.append(self._finding("within-noise", text, stretches, why))
        else:
            self._table.append(
                (what, "fits", f"{len(misfits[0].starts)} windows of {misfits[0].length} step(s)")
            )

    def _judge_noises(self, misfits: list[Misfit]) -> None:
        has_sensor = self._problem.plant.sensor_noise is not None
        what = "sensor_noise" if has_sensor else "process_noise"
        if stretches := self._blame(misfits, allow_chance=True):
            self._table.append(("the noises' bounds", "BROKEN", "no d explains the readings"))
            text = "The readings disagree by more than any d and the noises' bounds explain"
            why = f" Either {what} is too small, or the model is wrong."
            self._breaches.append(self._finding("outside-noise", text, stretches, why))
        elif any(len(misfit.starts) for misfit in misfits):
            self._table.append(("the noises' bounds", "fits", "in what no d can explain"))
        elif has_sensor:
            self._table.append(("the noises' bounds", "–", "judged together with W(x)"))

    def _count_steps(self, motion: Motion) -> None:
        """Warn of steps within a run that no window covers, apart from the first, which a delay hides."""
        steps = motion.steps
        runs = self._rows.runs[np.searchsorted(self._rows.numbers, steps.rows)]
        age = np.arange(len(runs)) - np.searchsorted(runs, runs)
        covered = np.zeros(len(runs), dtype=bool)
        shortest = next(motion.term_misfits(0))
        for i in range(shortest.length):
            covered[shortest.starts + i] = True
        missed = np.flatnonzero(
            ~covered[:-1] & (np.diff(runs) == 0) & (age[:-1] >= self._problem.plant.delay)
        )
        if len(missed):
            text = f"W(x) was not checked in {len(missed)} step(s), for a missing value or an uneven step"
            self._warnings.append(
                self._finding("unjudged-steps", text, self._sources.stretches(steps.rows[missed]))
            )

    def _judge_timing(self) -> None:
        step = self._problem.plant.step or 1.0
        what = f"a step every {step:g}"
        if untimed := self._sources.stretches(self._rows.untimed):
            text = "Neither W(x) nor the timing was checked around rows that have no time"
            self._warnings.append(self._finding("unjudged-steps", text, untimed))
        rows, intervals, off_time = self._rows.intervals()
        if not len(rows):
            self._table.append((what, "unknown", "the logs do not have the controller's clock"))
            text = "The timing was not checked. That needs a time column, and one row for each step."
            self._warnings.append(Finding("unjudged-timing", text))
            return
        seen = _from_to(step * intervals.min(), step * intervals.max())
        self._table.append((what, "BROKEN" if off_time.any() else "kept", f"intervals of {seen}"))
        if off_time.any():
            errors = np.abs(intervals[off_time] - 1)
            text = (
                f"{off_time.sum()} row(s) are not one step of {step:g} after the last. The worst interval is "
                f"{step * intervals[off_time][errors.argmax()]:.4g}"
            )
            why = " A row that only the logger lost looks the same."
            self._breaches.append(
                self._finding("timing", text, self._worst_first(rows[off_time], errors), why)
            )

    def _blame(self, misfits: list[Misfit], *, allow_chance: bool) -> list[Stretch]:
        """One fault spoils every window over it, so a window names its rows only if no shorter one did."""
        assert self._motion is not None
        rows = self._motion.steps.rows
        badness = np.zeros(len(rows))  # of each step
        for misfit in misfits:
            failed = misfit.excess > misfit.chance * allow_chance
            starts = misfit.starts[failed]
            blamed_before = np.append(0, np.cumsum(badness > 0))
            is_new = blamed_before[starts + misfit.length] == blamed_before[starts]
            for i in range(misfit.length):
                np.maximum.at(badness, starts[is_new] + i, misfit.excess[failed][is_new])
        firsts, ends = np.flatnonzero(np.diff(badness > 0, prepend=False)).reshape(-1, 2).T
        order = np.argsort(-np.maximum.reduceat(badness, firsts), kind="stable")
        return list(zip(rows[firsts[order]].tolist(), rows[ends[order]].tolist(), strict=True))

    def _worst_first(self, rows: Indices, badness: Array) -> list[Stretch]:
        stretches = self._sources.stretches(rows)
        worst = np.maximum.reduceat(badness, np.searchsorted(rows, [first for first, _ in stretches]))
        return [stretches[i] for i in np.argsort(-worst, kind="stable")]

    def _finding(self, code: str, text: str, stretches: Sequence[Stretch], more: str = "") -> Finding:
        return self._sources.finding(code, f"{text}: {self._sources.places(stretches)}.{more}", stretches)


def _from_to(*ends: float) -> str:
    return " to ".join(dict.fromkeys(f"{end + 0.0:.4g}" for end in sorted(ends)))


def _or_the_sensor(misfits: list[Misfit]) -> str:
    """No log can tell a sensor's error from quick real motion, so say how large that error would be."""
    factors = [1 + misfit.excess.max(initial=0.0) / misfit.sensor for misfit in misfits if misfit.sensor]
    if not factors:
        return ""
    return f" Or else the sensor erred, by about {max(factors):.2g} times its bound or more."

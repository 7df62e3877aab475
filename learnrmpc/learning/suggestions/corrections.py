"""A delay, input gains and dampings that the log clearly shows to differ from the model's.

For each trial delay, least squares fits the few parameters beside the unknown terms. A change counts only if
it shrinks the residuals by a clear share, and only if the log can tell it from every other change and from
the terms themselves. A log taken under pure feedback, for example, cannot tell a gain from a damping.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from learnrmpc._checks import Array
from learnrmpc.learning.labels.steps import Steps
from learnrmpc.learning.suggestions.channels import Channel, LogView, TuningError, observe
from learnrmpc.learning.suggestions.model import WrittenModel
from learnrmpc.learning.suggestions.regression import Indices, spread_out
from learnrmpc.limits import MAX_DELAY

_CLEAR = -math.log(0.87)  # each change must take 13 % off a channel's residuals
_CHANCE = 10.0  # over the number of separate windows: more than one parameter takes off by chance
_APART = 0.05  # the share of a parameter's effect that nothing else may be able to mimic
_INPUT_SHOWS = 1.5  # a corrected input must explain this many times the residuals
_SETTLED = 0.01  # a round that gains less is the last
_ROUNDS = 5
_LONGER = 4  # times the shortest windows, for a second look through sensor noise
_NOISE_LEFT = 0.5  # of the shortest windows' residuals, if they really are mostly sensor noise
_MODEST_GAIN = 2.0  # a factor above this makes a hidden input stand out, so there it proves nothing
_PROMISING = 4  # delays
_SHARED_WINDOWS = 0.7  # of the fitted ones, which must still exist at the longest delay tried
_PROCESS_WINDOWS = 500
_DIGITS = 3  # of a change


@dataclass(frozen=True)
class Parameter:
    """The gain of an input, or the damping of the state that a term drives."""

    is_gain: bool
    index: int  # of the input or the term


@dataclass(frozen=True)
class _Choice:
    delay: int
    changes: dict[Parameter, float]
    misfit: float  # Σ ln rms over the channels

    @property
    def largest_gain_factor(self) -> float:
        """The most by which it multiplies the gain of an input."""
        return max((abs(1 + change) for each, change in self.changes.items() if each.is_gain), default=1.0)


@dataclass(frozen=True)
class _Correction:
    parameters: set[Parameter]
    view: LogView  # through the corrected model


def _candidates(view: LogView) -> list[Parameter]:
    model = view.model
    gains = [Parameter(True, j) for j in range(model.plant.n_inputs) if model.B[:, j].any()]
    # A term that depends on the state that it drives holds the damping already.
    driven = zip(view.terms, model.driven_states(), strict=True)
    return gains + [
        Parameter(False, j) for j, (term, state) in enumerate(driven) if state not in term.features
    ]


def _labels_by_start(channel: Channel, steps: Steps) -> Array:
    """The label of the working length that starts at each step, or NaN."""
    starts, values = channel.working.window.apply(steps)
    table = np.full(len(steps.outputs), np.nan)
    table[starts] = values if channel.known is None else values - channel.known[starts]
    return table


def _split_labels(view: LogView) -> list[tuple[Array, Array]]:
    """For each channel and start, the label with no input, and what each input takes off it at once.

    Labels are affine in B, and a delay only shifts the second part in time.
    """
    model = view.model

    def steps_with(inputs: Array) -> Steps:
        trial = model.changed(B=model.B * inputs, delay=0)
        return Steps(trial.plant, trial.seen_by(view.log))

    unforced = steps_with(np.zeros(model.plant.n_inputs))
    alone = [steps_with(unit) for unit in np.eye(model.plant.n_inputs)]
    parts = []
    for channel in view.channels:
        free = _labels_by_start(channel, unforced)
        parts.append((free, np.column_stack([free - _labels_by_start(channel, steps) for steps in alone])))
    return parts


def _starts(channel: Channel) -> Indices:
    if channel.fit:
        return channel.fit.sums.starts
    starts = channel.working.starts
    return starts[spread_out(np.empty((len(starts), 0)), _PROCESS_WINDOWS)]


class _Regression:
    """Each channel's labels and the parameters' effects on them, less what the terms can explain."""

    def __init__(self, view: LogView) -> None:
        self._view = view
        self._starts = [_starts(channel) for channel in view.channels]
        self.parameters = _candidates(view)
        self._parts = _split_labels(view)
        self._runs = np.cumsum(np.roll(~view.log.joined, 1))
        model = view.model
        self._tables = {model.plant.delay: self._tables_at(model.plant.delay)}
        self._shared = [np.isfinite(table[:, 0]) for table in self._tables[model.plant.delay]]
        for delay in range(MAX_DELAY + 1):
            tables = self._tables_at(delay)
            shared = [old & np.isfinite(new[:, 0]) for old, new in zip(self._shared, tables, strict=True)]
            if min(each.mean() for each in shared) < _SHARED_WINDOWS:
                break
            self._tables[delay] = tables
            self._shared = shared
        separate = min(
            min(shared.sum(), len(channel.working.starts) / channel.working_length)
            for channel, shared in zip(view.channels, self._shared, strict=True)
        )
        self.price = max(_CLEAR, _CHANCE / separate)

    def _tables_at(self, delay: int) -> list[Array]:
        """For each channel, a column of labels and then one for each parameter."""
        tables = []
        for j, channel in enumerate(self._view.channels):
            starts = self._starts[j]
            free, prompt = self._parts[j]
            earlier = np.maximum(starts - delay, 0)
            is_logged = (starts >= delay) & (self._runs[earlier] == self._runs[starts])
            effects = np.where(is_logged[:, None], prompt[earlier], np.nan)
            table = np.zeros((len(starts), 1 + len(self.parameters)))
            table[:, 0] = free[starts] - effects.sum(axis=1)
            for column, parameter in enumerate(self.parameters, 1):
                if parameter.is_gain:
                    table[:, column] = effects[:, parameter.index]
                elif parameter.index == j and channel.fit:
                    table[:, column] = channel.fit.driven_state
            tables.append(table)
        return tables

    def _scaled(self, delay: int) -> tuple[list[Array], Array]:
        """The tables in units of today's residuals, and each column's size before the terms took theirs."""
        tables = []
        squares = np.zeros(1 + len(self.parameters))
        for channel, whole, shared in zip(
            self._view.channels, self._tables[delay], self._shared, strict=True
        ):
            table = whole[shared] / _unit(channel)
            squares += table.var(axis=0) * len(table)
            if channel.fit:
                smoother = channel.fit.smoother
                table = replace(smoother, design=smoother.design[shared]).remainder(table)
            tables.append(table)
        return tables, np.sqrt(squares)

    def _solve(self, tables: list[Array], delay: int, columns: list[int]) -> _Choice:
        stacked = np.vstack(tables)
        theta = np.linalg.lstsq(stacked[:, columns], stacked[:, 0])[0]
        misfit = 0.0
        for channel, table in zip(self._view.channels, tables, strict=True):
            rms = np.sqrt(np.mean((table[:, 0] - table[:, columns] @ theta) ** 2))
            misfit += math.log(max(rms, _floor(channel) / _unit(channel)))
        parameters = [self.parameters[column - 1] for column in columns]
        return _Choice(delay, dict(zip(parameters, theta.tolist(), strict=True)), misfit)

    def promising_delays(self) -> set[int]:
        """The model's own, and the few that fit best when every parameter is free."""
        columns = list(range(1, 1 + len(self.parameters)))
        misfits = {
            delay: self._solve(self._scaled(delay)[0], delay, columns).misfit for delay in self._tables
        }
        ranked = sorted(misfits, key=misfits.__getitem__)
        # A periodic log fits as well one period later, and then any delay may only mimic the disturbance.
        as_good = [delay for delay in ranked if misfits[delay] < misfits[ranked[0]] + self.price]
        between = [misfits[delay] for delay in misfits if min(as_good) < delay < max(as_good)]
        is_periodic = max(between, default=-math.inf) > misfits[ranked[0]] + 2 * self.price
        return {self._view.model.plant.delay, *([] if is_periodic else ranked[:_PROMISING])}

    def unchanged(self) -> _Choice:
        """The model as it is."""
        delay = self._view.model.plant.delay
        return self._solve(self._scaled(delay)[0], delay, [])

    def best(self, delay: int, accepted: set[Parameter]) -> _Choice | None:
        """The changes that are clear at one delay, or None if the log cannot vouch for that delay.

        Those that an earlier round accepted cost nothing.
        """
        tables, sizes = self._scaled(delay)
        stacked = np.vstack(tables)
        everything = list(range(1, stacked.shape[1]))
        columns = [
            each for each in everything if _own_part(stacked, each, everything) > _APART * sizes[each] > 0
        ]
        while True:
            choice = self._solve(tables, delay, columns)
            hidden = self._hidden_inputs(tables, choice)
            worth = {}
            for column, parameter in zip(columns, choice.changes, strict=True):
                if parameter in hidden:
                    worth[column] = -math.inf
                elif parameter not in accepted:
                    rest = [other for other in columns if other != column]
                    worth[column] = self._solve(tables, delay, rest).misfit - choice.misfit
            if not worth or min(worth.values()) >= self.price:
                break
            columns.remove(min(worth, key=worth.__getitem__))
        some_input_shows = any(each.is_gain and each not in hidden for each in self.parameters)
        return choice if some_input_shows or delay == self._view.model.plant.delay else None

    def _hidden_inputs(self, tables: list[Array], choice: _Choice) -> set[Parameter]:
        """The gains of the inputs whose effect stands out from the residuals in no channel.

        Where a controller only cancels a disturbance, a gain of zero would fit best. And its input foretells
        the disturbance, which would pass for a delay.
        """
        theta = np.array([choice.changes.get(parameter, 0.0) for parameter in self.parameters])
        shows = np.zeros(len(theta), dtype=bool)
        for table in tables:
            left = np.linalg.norm(table[:, 0] - table[:, 1:] @ theta)
            shows |= np.abs(1 + theta) * np.linalg.norm(table[:, 1:], axis=0) > _INPUT_SHOWS * left
        return {
            each for each, shown in zip(self.parameters, shows, strict=True) if each.is_gain and not shown
        }


def _floor(channel: Channel) -> float:
    return max(channel.resolution, np.finfo(float).tiny ** 0.25)


def _unit(channel: Channel) -> float:
    return max(channel.working.rms, _floor(channel))


def _shortest_rms(channel: Channel) -> float:
    return max(channel.shortest.rms, _floor(channel))


def _own_part(table: Array, column: int, columns: list[int]) -> float:
    """The size of what the other columns cannot mimic of one."""
    others = table[:, [other for other in columns if other != column]]
    return float(np.linalg.norm(table[:, column] - others @ np.linalg.lstsq(others, table[:, column])[0]))


def _applied(model: WrittenModel, choice: _Choice) -> WrittenModel:
    A = model.A.copy()
    B = model.B.copy()
    for parameter, change in choice.changes.items():
        if parameter.is_gain:
            B[:, parameter.index] *= 1 + change
        else:
            A[:, model.driven_states()[parameter.index]] += change * model.G[:, parameter.index]
    return model.changed(A=A, B=B, delay=choice.delay)


def _rounded(new: Array, old: Array) -> Array:
    """The new matrix with no more digits than its changes deserve."""
    result = old.copy()
    for place in zip(*np.nonzero(new != old), strict=True):
        leading = math.floor(math.log10(min(abs(new[place] - old[place]), abs(new[place]) or math.inf)))
        result[place] = round(float(new[place]), _DIGITS - 1 - leading)
    return result


def residual_ratio(new: LogView, old: LogView) -> float:
    """The product of the channels' ratios of residuals, on windows longer than those that were fitted.

    In a closed loop the input holds sensor noise, so a wrong gain can fit short windows better.
    """
    ratio = 1.0
    for after, before in zip(new.channels, old.channels, strict=True):
        lengths = sorted(set(after.series) & set(before.series))
        if lengths:
            length = next((each for each in lengths if each > after.working_length), lengths[-1])
            floor = _floor(after)
            ratio *= max(after.series[length].rms, floor) / max(before.series[length].rms, floor)
    return ratio


def _clear_choice(view: LogView, accepted: set[Parameter], written_delay: int) -> _Choice | None:
    """The best changes for their price, or None if they gain nothing."""
    regression = _Regression(view)
    delays = sorted(regression.promising_delays())
    choices = [choice for delay in delays if (choice := regression.best(delay, accepted))]

    def cost(choice: _Choice) -> float:
        count = len(choice.changes) + (choice.delay != written_delay)
        return choice.misfit + regression.price * count

    best = min(choices, key=cost)
    return None if best.misfit > regression.unchanged().misfit - _SETTLED else best


def _corrected(view: LogView, choice: _Choice, written: WrittenModel) -> _Correction:
    model = _applied(view.model, choice)
    model = model.changed(A=_rounded(model.A, written.A), B=_rounded(model.B, written.B))
    return _Correction(set(choice.changes), observe(model, view.log, view.terms, view.process_states))


def _look_through_noise(view: LogView, accepted: set[Parameter], written: WrittenModel) -> _Correction | None:
    """Changes that are clear only in longer windows, because sensor noise hides the input in short ones.

    A model's error does not average out, so it makes long windows seem no better than short ones. But in
    long windows, feedback can bias the fit. So the corrected model must show that sensor noise is what
    filled the shortest windows, and must fit those better too.
    """
    length = _LONGER * min(min(channel.series) for channel in view.channels)
    is_short = any(channel.working_length < length for channel in view.channels)
    if not is_short or any(max(channel.series) < length for channel in view.channels):
        return None
    try:
        longer = observe(view.model, view.log, view.terms, view.process_states, at_least=length)
    except TuningError:  # too few long windows lie outside the zones
        return None
    choice = _clear_choice(longer, accepted, written.plant.delay)
    if choice is None or choice.largest_gain_factor > _MODEST_GAIN:
        return None
    correction = _corrected(view, choice, written)
    pairs = list(zip(view.channels, correction.view.channels, strict=True))
    shows_noise = any(new.working_length > old.working_length for old, new in pairs)
    short_ratio = math.prod(_shortest_rms(new) / _shortest_rms(old) for old, new in pairs)
    return correction if shows_noise and _NOISE_LEFT < short_ratio < 1 else None


def correct(original: LogView) -> LogView:
    """The log through the corrected model, or the original if no correction is clear."""
    written = original.model
    view = original
    accepted: set[Parameter] = set()
    for _ in range(_ROUNDS):
        choice = _clear_choice(view, accepted, written.plant.delay)
        if choice is None:
            correction = _look_through_noise(view, accepted, written)
        else:
            correction = _corrected(view, choice, written)
        if correction is None:
            break
        accepted |= correction.parameters
        view = correction.view
    return view if math.log(residual_ratio(view, original)) < -_CLEAR else original

"""The surrogates of black boxes that run one function, for little more than the work of one.

Both classes are used alike: ``begin`` a fit, and then ``fit`` the members in their order.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.problem.reading.families import Family
from pyomo_blackbox.problem.reading.flowsheet import BlackBox
from pyomo_blackbox.surrogates import BlackBoxSurrogate, Tuning
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.training import BlackBoxTrainer, OwnCalls, output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform

# Gives the input transforms for some black boxes, a centre and their calls' inputs.
Transforms = Callable[[Sequence[BlackBox], np.ndarray, np.ndarray], list[InputTransform]]

_TUNED_MEMBERS = 3  # The others take over the hyperparameters of the last of these.
# Members differ if, over so many calls, pooling has made the errors this many times as large.
_LEAST_VERDICTS, _MOST_VERDICTS, _WORSE = 6, 18, 2.0


class PooledCalls:
    """Fits each member to its own calls nearby, and to the nearest of the other members'."""

    def __init__(self, family: Family, transforms_of: Transforms) -> None:
        self._family, self._transforms_of, first = family, transforms_of, family.members[0]
        groups = output_groups(len(first.port.outputs))
        tuned = family.members[:: -(-len(family.members) // _TUNED_MEMBERS)]
        self._trainers = {box: BlackBoxTrainer(groups, first.simulator.noisy) for box in tuned}
        self._last_tuned = first
        # For each tuned member, its number of calls, and its surrogates with and without pooling.
        self._on_trial: dict[BlackBox, tuple[int, BlackBoxSurrogate, BlackBoxSurrogate]] = {}

    def fork(self) -> PooledCalls:
        """Return a copy that is tuned apart from this one."""
        other = copy.copy(self)
        other._trainers = {box: trainer.fork() for box, trainer in self._trainers.items()}
        other._on_trial = {}
        return other

    def begin(self) -> None:
        """Gather the members' calls."""
        members = self._family.members
        features, outputs = members[0].pooled_calls()
        used = np.flatnonzero(~np.isnan(outputs).all(axis=1))
        first = rows = np.arange(len(used))
        if not members[0].simulator.noisy:  # One call may be on the record of several members.
            table = np.nan_to_num(np.hstack([features, outputs])[used], nan=np.inf)
            _, first, rows = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self._calls = TrainingSet.of(features[used[first]], outputs[used[first]])
        ends = np.searchsorted(used, np.cumsum([len(box.calls) for box in members]))
        self._rows = dict(zip(members, np.split(rows.ravel(), ends[:-1])))
        self._transforms: list[InputTransform] = []

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BlackBoxSurrogate | None:
        """Return the member's surrogate; None if members differ or an output has no value."""
        calls, members = self._calls, self._family.members
        if not len(calls) or not PARAMETERS.gp_share_between_members:
            return None
        self._transforms = self._transforms or self._transforms_of(members, centre, calls.inputs)
        transforms = [replace(transform, centre=centre) for transform in self._transforms]
        own = OwnCalls(np.zeros(len(calls), dtype=bool), len(box.varying))
        own.is_own[self._rows[box]] = True
        if box not in self._trainers:
            lender = self._trainers[self._last_tuned]
            return None if self._members_differ() else lender.condition(calls, transforms[0], own)
        self._last_tuned, trainer = box, self._trainers[box]
        self._score_pooling(box)
        pooled = trainer.fit(calls, transforms, tuning, own)
        if pooled and len(self._rows[box]) > len(box.varying) + 1:
            only_own = own._replace(is_own=own.is_own[own.is_own])
            if alone := trainer.condition(calls[own.is_own], transforms[0], only_own):
                self._on_trial[box] = len(box.calls), pooled, alone
        return None if self._members_differ() else pooled

    def _score_pooling(self, box: BlackBox) -> None:
        """Note how well the last surrogates, with and without pooling, predicted the next call."""
        row, *surrogates = self._on_trial.pop(box, (len(box.calls),))
        if row < len(box.calls) and (true := box.calls.outputs_of(row)) is not None:
            features = box.features(box.calls.inputs[row, None])
            floor = 1e-4 * surrogates[0].spread
            pooled, alone = (np.abs(s.predict(features)[0] - true) + floor for s in surrogates)
            self._family.regrets.append(float(np.clip(np.log(pooled / alone), -2, 2).mean()))

    def _members_differ(self) -> bool:
        regrets = self._family.regrets[-_MOST_VERDICTS:]
        is_worse = len(regrets) >= _LEAST_VERDICTS and sum(regrets) > len(regrets) * np.log(_WORSE)
        return is_worse and PARAMETERS.gp_unpool_unlike_members


class JointOutputs:
    """Fits members that always get the same variables as one black box with all their outputs."""

    def __init__(self, family: Family, transforms_of: Transforms) -> None:
        self._members, self._transforms_of = family.members, transforms_of
        count, each = len(family.members), len(family.members[0].port.outputs)
        groups = output_groups(count * each)
        if len(groups) == 1 < len(output_groups(each)):
            groups = list(np.arange(count * each).reshape(each, count))
        self._trainer = BlackBoxTrainer(groups, noisy=False)
        self._surrogates: dict[BlackBox, BlackBoxSurrogate] = {}

    def fork(self) -> JointOutputs:
        """Return a copy that is tuned apart from this one."""
        other = copy.copy(self)
        other._trainer = self._trainer.fork()
        return other

    def begin(self) -> None:
        """Forget the last fit."""
        self._surrogates = {}

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BlackBoxSurrogate | None:
        """Return the member's surrogate, or None if no point has succeeded in every member."""
        is_first = box is self._members[0] and PARAMETERS.gp_share_between_members
        if is_first and len(calls := self._common_calls()):
            transforms = self._transforms_of([box], centre, calls.inputs)
            if joint := self._trainer.fit(calls, transforms, tuning):
                self._surrogates = dict(zip(self._members, joint.split(len(self._members))))
        return self._surrogates.get(box)

    def _common_calls(self) -> TrainingSet:
        """Return the points at which every member gave values, with its outputs dealt in turn."""
        records = []
        for box in self._members:
            used = np.flatnonzero(~np.isnan(box.calls.outputs).all(axis=1))
            features = map(tuple, box.features(box.calls.inputs[used]).tolist())
            records.append(dict(zip(features, used.tolist())))
        common = [key for key in records[0] if all(key in record for record in records)]
        rows = ([record[key] for key in common] for record in records)
        outputs = np.stack([b.calls.outputs[own] for b, own in zip(self._members, rows)], axis=2)
        return TrainingSet.of(np.array(common), outputs.reshape(len(common), outputs[:1].size))

"""The surrogates of a family of black boxes, for little more than the work of one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_blackbox.problem.reading.families import Family
from pyomo_blackbox.problem.reading.flowsheet import BlackBox
from pyomo_blackbox.surrogates.lineage import Lineage
from pyomo_blackbox.surrogates.local import Axes, Tuning
from pyomo_blackbox.surrogates.outputs import BoxModel, output_groups
from pyomo_blackbox.surrogates.pooling import PooledLineage, SomeOutputs

AxesOf = Callable[[Sequence[BlackBox], np.ndarray, np.ndarray], list[Axes]]

_TUNED_MEMBERS = 3  # The others take over the hyperparameters of the last of these.
# Members differ if, over so many calls, pooling has made the errors this many times as large.
_LEAST_VERDICTS, _MOST_VERDICTS, _WORSE = 6, 18, 2.0


class Pooled:
    """Each member's model goes through its own calls nearby, and the nearest of the others'.

    ``begin`` a fit, and then ``fit`` the members in their order.
    """

    def __init__(self, family: Family, axes_of: AxesOf) -> None:
        self._family, self._axes_of, first = family, axes_of, family.members[0]
        self._groups, self._noisy = output_groups(len(first.port.outputs)), first.simulator.noisy
        self._tuned = set(family.members[:: -(-len(family.members) // _TUNED_MEMBERS)])
        self._lineages: dict[BlackBox, list[PooledLineage]] = {}
        self._lender: list[PooledLineage] = []  # Those of the last tuned member.
        # For each tuned member, its calls so far and its models with and without the others'.
        self._rivals: dict[BlackBox, tuple[int, BoxModel, BoxModel]] = {}

    def begin(self) -> None:
        family = self._family
        features, outputs = family.members[0].pooled_calls()
        worked = np.flatnonzero(~np.isnan(outputs[:, 0]))
        table = np.hstack([features, outputs])[worked]
        # One call may be on the record of several members.
        _, first, rows = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self._data = features[worked[first]], outputs[worked[first]]
        ends = np.cumsum([len(box.calls) - len(box.calls.failures) for box in family.members])
        self._own = dict(zip(family.members, np.split(rows.ravel(), ends[:-1])))
        self._choices: list[Axes] = []

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BoxModel | None:
        """None if the members are to be modelled apart, or if no call has succeeded."""
        if not len(self._data[0]):
            return None
        self._choices = self._choices or self._axes_of(self._family.members, centre, self._data[0])
        choices = [replace(axes, centre=centre) for axes in self._choices]
        own = self._own[box], len(box.varying)
        if box not in self._tuned:
            if self._members_differ():
                return None
            return BoxModel([each.lend(*self._data, centre, *own) for each in self._lender])
        if box not in self._lineages:
            self._lineages[box] = [PooledLineage(group, self._noisy) for group in self._groups]
        self._lender = self._lineages[box]
        self._judge(box)
        model = BoxModel([x.fit_for(*self._data, choices, tuning, *own) for x in self._lender])
        if len(own[0]) > len(box.varying) + 1:
            alone = BoxModel([each.alone(*self._data, centre, *own) for each in self._lender])
            self._rivals[box] = len(box.calls), model, alone
        return None if self._members_differ() else model

    def _judge(self, box: BlackBox) -> None:
        """Note how well the last models, with and without the others, foresaw the next call."""
        row, *models = self._rivals.pop(box, (len(box.calls),))
        if row < len(box.calls) and (true := box.calls.outputs_of(row)) is not None:
            features = box.features(box.calls.inputs[row, None])
            floor = 1e-4 * models[0].spread
            pooled, alone = (np.abs(m.predict(features)[0] - true) + floor for m in models)
            self._family.regrets.append(float(np.clip(np.log(pooled / alone), -2, 2).mean()))

    def _members_differ(self) -> bool:
        regrets = self._family.regrets[-_MOST_VERDICTS:]
        return len(regrets) >= _LEAST_VERDICTS and sum(regrets) > len(regrets) * np.log(_WORSE)


class Abreast:
    """One model of all members' outputs, through the points at which all of them succeeded."""

    def __init__(self, family: Family, axes_of: AxesOf) -> None:
        self._members, self._axes_of = family.members, axes_of
        count, each = len(family.members), len(family.members[0].port.outputs)
        groups = output_groups(count * each)
        if len(groups) == 1 < len(output_groups(each)):
            groups = [slice(k * count, (k + 1) * count) for k in range(each)]
        self._lineages = [Lineage(group, False) for group in groups]
        self._models: dict[BlackBox, BoxModel] = {}

    def begin(self) -> None:
        self._models = {}

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BoxModel | None:
        """None if no point has succeeded in every member."""
        if box is self._members[0]:
            features, outputs = self._common_calls()
            if len(features):
                choices = self._axes_of([box], centre, features)
                fits = [each.fit(features, outputs, choices, tuning) for each in self._lineages]
                self._models = dict(zip(self._members, SomeOutputs.split(fits, len(self._members))))
        return self._models.get(box)

    def _common_calls(self) -> tuple[np.ndarray, np.ndarray]:
        """Their features, and a column for each output of each member, output by output."""
        records = []
        for box in self._members:
            worked = np.flatnonzero(~np.isnan(box.calls.outputs[:, 0]))
            features = map(tuple, box.features(box.calls.inputs[worked]).tolist())
            records.append(dict(zip(features, worked.tolist())))
        common = [key for key in records[0] if all(key in record for record in records)]
        rows = ([record[key] for key in common] for record in records)
        outputs = np.stack([b.calls.outputs[own] for b, own in zip(self._members, rows)], axis=2)
        return np.array(common), outputs.reshape(len(common), outputs[:1].size)

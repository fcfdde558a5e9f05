"""Keeping a local surrogate of each black box up to date."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import BlackBox, Flowsheet
from pyomo_blackbox.problem.surrogate_model.sharing import Abreast, Pooled
from pyomo_blackbox.surrogates.lineage import Lineage
from pyomo_blackbox.surrogates.local import Axes, Tuning
from pyomo_blackbox.surrogates.outputs import BoxModel, output_groups

# A positive input whose bounds are this far apart is also tried on a logarithmic axis.
_WIDE_RATIO = 3


class Fitter:
    """Each black box is modelled in its own inputs. Successive fits warm-start each other.

    The calls at the ``hidden`` points are left out.
    """

    def __init__(
        self, algebra: Algebra, flowsheet: Flowsheet, hidden: Iterable[np.ndarray] = ()
    ) -> None:
        self._flowsheet = flowsheet
        self._lower, self._upper = np.r_[algebra.lower, -np.inf], np.r_[algebra.upper, np.inf]
        self._lower[flowsheet.searched] = flowsheet.space.lower
        self._upper[flowsheet.searched] = flowsheet.space.upper
        self._lineages = [
            [Lineage(group, box.simulator.noisy) for group in output_groups(len(box.port.outputs))]
            for box in flowsheet.boxes
        ]
        self._shared = {
            family: Abreast(family, self._axes) if family.is_abreast else Pooled(family, self._axes)
            for family in flowsheet.families
        }
        self._hidden: list[list[int]] = [[] for _ in flowsheet.boxes]
        for point in hidden:
            self._hide(flowsheet.blank_state(point.tolist()))

    def _hide(self, state: list[float]) -> None:
        for box, rows in zip(self._flowsheet.boxes, self._hidden):
            row = box.calls.find(box.inputs(state))
            outputs = None if row is None else box.calls.outputs_of(row)
            if row is None or outputs is None:
                return
            rows.append(row)
            state[box.outputs] = outputs

    def fit(self, point: np.ndarray, tuning: Tuning = Tuning.IMPROVE) -> list[BoxModel] | None:
        """Models around a point, or None while some black box has never succeeded."""
        state = self._flowsheet.blank_state(point.tolist())
        models = []
        for shared in self._shared.values():
            shared.begin()
        for number, box in enumerate(self._flowsheet.boxes):
            inputs = box.inputs(state)
            if not np.isfinite(inputs).all():
                return None
            centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
            model = self._shared[box.family].fit(box, centre, tuning) if box.family else None
            model = model or self._fit_alone(number, centre, row, tuning)
            if model is None:
                return None
            true = None if row is None else box.calls.outputs_of(row)
            state[box.outputs] = true or model.predict(centre[None])[0].tolist()
            models.append(model)
        return models

    def _fit_alone(
        self, number: int, centre: np.ndarray, row: int | None, tuning: Tuning
    ) -> BoxModel | None:
        """On the black box's own calls, of which ``row`` is the one at the centre."""
        box = self._flowsheet.boxes[number]
        succeeded = ~np.isnan(box.calls.outputs[:, 0])
        succeeded[[other for other in self._hidden[number] if other != row]] = False
        if not succeeded.any():
            return None
        data = box.features(box.calls.inputs[succeeded]), box.calls.outputs[succeeded]
        choices = self._axes([box], centre, data[0])
        return BoxModel([each.fit(*data, choices, tuning) for each in self._lineages[number]])

    def _axes(
        self, boxes: Sequence[BlackBox], centre: np.ndarray, inputs: np.ndarray
    ) -> list[Axes]:
        """The inputs as they are and, if any has a wide positive range, with logarithms."""
        lower, upper = feature_bounds(boxes, self._lower, self._upper)
        bounded = np.isfinite(upper - lower) & (upper > lower)
        seen = np.ptp(inputs, axis=0)
        width = np.where(
            bounded, upper - lower, np.where(seen > 0, seen, np.abs(centre) + (centre == 0))
        )
        wide = bounded & (lower > 0) & (upper > _WIDE_RATIO * lower) & (inputs > 0).all(axis=0)
        choices = [Axes(centre, width, np.zeros(len(centre), dtype=bool))]
        if wide.any():
            choices.append(
                Axes(centre, np.where(wide, np.log(upper / np.where(wide, lower, 1)), width), wide)
            )
        return choices


def feature_bounds(
    boxes: Sequence[BlackBox], lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over all these black boxes, from the variables' bounds. The last stand for any expression."""
    features = (box.features.expressions for box in boxes)
    indices = [[e.index() if e.is_variable_type() else -1 for e in each] for each in features]
    places = np.array(indices, dtype=int)
    return lower[places].min(axis=0), upper[places].max(axis=0)

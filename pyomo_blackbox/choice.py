"""``Choice``: one of several options, as a Pyomo block."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Set
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, CustomBlock, ScalarCustomBlockMixin
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import NumericValue

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.held import apply_rule, hold_if_rule

Option = str | float
_PRESENT: Any = object()
MOST_OPTIONS = 50_000
_MOST_STEPS = 10_000_000  # Evenly spaced values need no binaries, so there may be far more.


class ChoiceData(BlockData):
    """One choice.

    ``chosen[option]`` are binaries, and the constraint ``exactly_one`` makes them sum to one.
    If all ``options`` are numbers, ``expr`` is the chosen number, for use in the algebra.
    """

    def _build(self) -> None:
        options, initialize = self.parent_component()._declaration
        self.options = self._checked(self._own_options(apply_rule(options, self)))
        self._ruled_out: list[Option] = []  # While the whole choice is fixed.
        self.chosen = pyo.Var(pyo.Set(initialize=self.options), domain=pyo.Binary)
        self.exactly_one = pyo.Constraint(expr=sum(self.chosen.values()) == 1)
        if self.is_catalogue:
            self.expr = pyo.Expression(expr=self._as_input())
        start = apply_rule(initialize, self)
        if isinstance(start, Mapping) or _is_indexed(start):
            start = start[self.index()] if self.index() in start else None  # noqa: SIM401
        self.set_value(start)

    def __getattr__(self, name: str) -> Any:
        if name == "expr" and "options" in self.__dict__:
            raise AttributeError(
                f"Choice '{self.name}' has names among its options, so it has no expr. Write "
                "sum(price[option] * choice.chosen[option] for option in choice.options)."
            )
        return super().__getattr__(name)

    def _refuse_arithmetic(self, *_: Any) -> NoReturn:
        remedy = (
            f"Write {self.name}.expr for the chosen number."
            if self.is_catalogue
            else f"Write sum(price[option] * {self.name}.chosen[option] for option in ...)."
        )
        raise TypeError(
            f"Choice '{self.name}' is a block, and cannot be in an expression. {remedy}"
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __le__ = __ge__ = _refuse_arithmetic

    def _own_options(self, given: Any) -> Any:
        """This index's options. Any other mapping, such as a price list, stands for its keys."""
        is_table = isinstance(given, Mapping) and any(map(_is_list, given.values()))
        is_table = is_table or (_is_indexed(given) and given.ctype is pyo.Set)
        if not is_table or self.index() is None:
            return given
        if self.index() in given:
            return given[self.index()]
        if not any(index in given for index in self.parent_component().index_set()):
            return given
        raise self._error("options has no entry for this index.")

    def _checked(self, given: Any) -> tuple[Option, ...]:
        is_endless = hasattr(given, "isfinite") and not given.isfinite()
        if isinstance(given, str | bytes) or not isinstance(given, Iterable) or is_endless:
            raise self._error(f"options must be a list or a finite Set, not {given!s:.80}.")
        items = islice(given, MOST_OPTIONS + 1)
        options = [item.item() if isinstance(item, np.generic) else item for item in items]
        check_length(self.name, len(options))
        if not options:
            raise self._error("options is empty.")
        for option in options:
            if isinstance(option, str) and not option.strip():
                raise self._error(f"the option {option!r} is empty. Give it a name, like 'none'.")
            if not isinstance(option, str) and not _is_finite_number(option):
                raise self._error(
                    f"the option {option!r:.80} is neither a string nor a finite number. List "
                    "names, and let the function look up what they stand for."
                )
        option, count = Counter(options).most_common(1)[0]
        if count > 1:
            raise self._error(f"the option {option!r} is repeated.")
        if isinstance(given, Set):  # Its order differs between processes, and a run must repeat.
            options.sort(key=lambda option: (isinstance(option, str), option))
        return tuple(options)

    def _error(self, problem: str) -> ModelError:
        return ModelError(f"Choice '{self.name}': {problem}")

    def _as_input(self) -> Any:
        """The number that stands for the choice: its size, or else its position."""
        codes = map(float, self.options) if self.is_catalogue else range(len(self.options))
        return sum(code * binary for code, binary in zip(codes, self.chosen.values()))

    @property
    def is_catalogue(self) -> bool:
        """Whether the options are all numbers, and so have an order."""
        return not any(isinstance(option, str) for option in self.options)

    @property
    def value(self) -> Option | None:
        """The chosen option, or None unless the binaries choose exactly one."""
        on = [option for option in self.options if (self.chosen[option].value or 0) > 0.5]
        return on[0] if len(on) == 1 else None

    @value.setter
    def value(self, option: Option | None) -> None:
        self.set_value(option)

    def __call__(self, exception: bool = True) -> Option | None:
        """``value``, for ``pyomo.environ.value``."""
        return self.value

    def set_value(self, option: Any) -> None:
        """Choose an option, such as the start of the next solve. None chooses nothing."""
        option = pyo.value(option) if isinstance(option, NumericValue) else option
        if option is not None and not (np.isscalar(option) and option in self.options):
            raise self._error(f"{option!r:.80} is not among the options {self.options!r:.400}.")
        values = {other: None if option is None else int(other == option) for other in self.options}
        held = {} if self.fixed else self._fixed_binaries()
        for other in held:
            if option is not None and held[other] != values[other]:
                raise self._error(f"{option!r} is ruled out, since {self.chosen[other]} is fixed.")
        self.chosen.set_values(values | held)

    def _fixed_binaries(self) -> dict[Option, float]:
        return {option: binary.value for option, binary in self.chosen.items() if binary.fixed}

    @property
    def fixed(self) -> bool:
        return all(binary.fixed for binary in self.chosen.values())

    def fix(self, option: Any = _PRESENT) -> None:
        """Take the choice out of the search, at ``option`` or else at its present value."""
        option = self.value if option is _PRESENT else option
        if option is None:
            raise self._error("it has no value to be fixed at. Name one: fix(option).")
        self.set_value(option)
        if not self.fixed:
            self._ruled_out = [other for other, on in self._fixed_binaries().items() if not on]
        self.chosen.fix()

    def unfix(self) -> None:
        """Undo ``fix``: the options that were ruled out before it are so again."""
        self.chosen.unfix()
        for option in self._ruled_out:
            self.chosen[option].fix(0)
        self._ruled_out = []


def _is_indexed(given: Any) -> bool:
    return isinstance(given, ComponentBase) and given.is_indexed()


def _is_list(given: Any) -> bool:
    return isinstance(given, Collection) and not isinstance(given, str | Mapping)


def _is_finite_number(option: Any) -> bool:
    return isinstance(option, numbers.Real) and math.isfinite(option)


def _build_rule(block: ChoiceData, *index: Any) -> None:
    block._build()


class Choice(CustomBlock):
    """One of several options. As an input of a black box it arrives as the option itself.

    Parameters
    ----------
    *index_sets
        Sets that index the component: one choice for each index.
    options
        Strings, which have no order, or numbers, which are a catalogue of sizes. A list or a
        Set; with an index also a dict of lists, an indexed Set or a rule, ``lambda m, i: [...]``.
    initialize
        The option to start from. May be a dict by index, a Param or a rule.
    """

    _ComponentDataClass = ChoiceData
    _default_ctype = None

    def __init__(
        self,
        *index_sets: Any,
        options: Any,
        initialize: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        labels = {key: text for key, text in (("name", name), ("doc", doc)) if text is not None}
        super().__init__(*index_sets, rule=_build_rule, **labels)
        # Views and generators can be neither cloned nor read again for the next index.
        if isinstance(options, Iterable) and type(options).__module__ == "builtins":
            options = (
                options
                if isinstance(options, str | bytes | dict | set | frozenset)
                else list(options)
            )
        self._declaration = hold_if_rule(options), hold_if_rule(initialize)


class ScalarChoice(ScalarCustomBlockMixin, ChoiceData, Choice):
    """A choice without an index."""


class IndexedChoice(Choice):
    """A choice for each member of its index sets."""

    def fix(self, option: Any = _PRESENT) -> None:
        for choice in self.values():
            choice.fix(option)

    def unfix(self) -> None:
        for choice in self.values():
            choice.unfix()


Choice._scalar_custom_block = ScalarChoice
Choice._indexed_custom_block = IndexedChoice


def check_length(name: str, count: int, most: int = MOST_OPTIONS) -> None:
    """Refuse a choice that has too many options."""
    if count > most:
        raise ModelError(
            f"'{name}' has more than {most:,} options, which is the limit. List fewer, or search "
            "an integer Var and let the function look up what it stands for."
        )


def listed_values(var: Any) -> tuple[float, ...] | None:
    """The numbers that a Var within a finite Set or a stepped RangeSet can take, ascending.

    None if its domain is a range of reals or of integers.
    """
    if var.is_continuous() or var.is_integer():
        return None
    domain, (start, _, step) = var.domain, var.domain.get_interval()
    if not domain.isfinite() and not (step and start is not None and var.ub is not None):
        raise ModelError(
            f"The domain of '{var.name}' must be a range of reals or integers, or else have an "
            "end: a finite Set, or a RangeSet with a step and bounds."
        )
    domain = domain if domain.isfinite() else pyo.RangeSet(start, max(var.ub, start), step)
    check_length(var.name, len(domain), _MOST_STEPS)
    members = list(domain)
    if not all(map(_is_finite_number, members)):
        raise ModelError(
            f"'{var.name}' is a Var, so its domain must hold numbers, not {members!r:.200}. "
            "To choose among names, declare a Choice."
        )
    members = sorted(item.item() if isinstance(item, np.generic) else item for item in members)
    # RangeSet(0, 1, 0.1) lists 0.30000000000000004, which a bound of 0.3 means to include.
    slack = 1e-12 * max(map(abs, members), default=0)
    lower, upper = var.bounds
    inside = tuple(item for item in members if lower - slack <= item <= upper + slack)
    if not inside:
        raise ModelError(f"The domain of '{var.name}' has no member within {var.bounds}.")
    return inside

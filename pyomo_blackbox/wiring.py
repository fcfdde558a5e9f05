"""How a flat list of numbers becomes a function's arguments, and its result a flat list."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from pyomo_blackbox.errors import StudyError, WiringError
from pyomo_blackbox.labels import Labelled, is_missing, labelled
from pyomo_blackbox.measurement import Measurement


@dataclass(frozen=True)
class Argument:
    """One argument of the function: a number, or an array of ``size`` numbers."""

    keyword: str | None
    size: int | None
    integer: bool


@dataclass(frozen=True)
class Wiring:
    """The calling convention of one black box. It holds no Pyomo object and can be pickled.

    ``input_names`` has one entry for each number, so an array argument has several.
    ``options`` holds, by position, the values of the inputs that come from a list. Where any is
    text, the input's number is a position in that list.
    """

    name: str
    arguments: tuple[Argument, ...]
    input_names: tuple[str, ...]
    output_names: tuple[Hashable, ...]
    options: Mapping[int, tuple[Any, ...]] = field(default_factory=dict)

    @cached_property
    def categories(self) -> dict[int, tuple[Any, ...]]:
        """The ``options`` that have text among them."""
        return {i: o for i, o in self.options.items() if any(isinstance(x, str) for x in o)}

    def number_for(self, position: int, value: Any) -> float | None:
        """The inverse of ``values`` for one input. None if the input cannot take this value."""
        if position in self.categories:
            return next(map(float, positions_of(value, self.categories[position])), None)
        return None if isinstance(value, str) else float(value)

    @cached_property
    def _sizes(self) -> dict[int, dict[Any, Any]]:
        """Looking up 4.0 gives 4, if that is how the user wrote it."""
        return {i: dict(zip(options, options)) for i, options in self.options.items()}

    def values(self, inputs: Sequence[float]) -> list[Any]:
        """The inputs as the user knows them: each listed one as its option."""
        values = list(inputs)
        for i, options in self.options.items():
            if i in self.categories:
                values[i] = options[round(inputs[i])]
            else:
                values[i] = self._sizes[i].get(inputs[i], inputs[i])
        return values

    @cached_property
    def _takes_plain_floats(self) -> bool:
        return not self.options and all(a == Argument(None, None, False) for a in self.arguments)

    @cached_property
    def _takes_one_float_array(self) -> bool:
        return not self.options and self.arguments == (
            Argument(None, len(self.input_names), False),
        )

    def call(self, function: Callable[..., Any], inputs: Sequence[float]) -> Any:
        """Call ``function`` and return its raw result. Its own exceptions pass through."""
        if is_command(function):
            # To a Command, a run that lacks an output is a failed call, not a wiring error.
            function = function._expecting(self.output_names)  # type: ignore[attr-defined]
        args: Sequence[Any]
        kwargs: dict[str, Any]
        if self._takes_plain_floats:
            args, kwargs = inputs, {}
        elif self._takes_one_float_array:
            args, kwargs = (np.array(inputs, dtype=float),), {}
        else:
            args, kwargs = self._arrange(inputs)
        try:
            return function(*args, **kwargs)
        except TypeError as error:
            if _rejected_arguments(error, function, args, kwargs):
                given = f"keywords {list(kwargs)}" if kwargs else f"{len(args)} positional"
                raise WiringError(
                    f"The function of black box '{self.name}' cannot accept its arguments. It "
                    f"received {given} ({_abridged(self.input_names)}), but expects "
                    f"{_describe_signature(function)}: {error}"
                ) from error
            raise

    def _arrange(self, inputs: Sequence[float]) -> tuple[list[Any], dict[str, Any]]:
        args, kwargs, at = [], {}, 0
        values = self.values(inputs)
        value: Any
        for argument in self.arguments:
            if argument.size is None:
                value = round(values[at]) if argument.integer else values[at]
                at += 1
            else:
                value = self._array(values, range(at, at + argument.size))
                value = np.rint(value).astype(np.int64) if argument.integer else value
                at += argument.size
            if argument.keyword is None:
                args.append(value)
            else:
                kwargs[argument.keyword] = value
        return args, kwargs

    def _array(self, values: list[Any], positions: range) -> np.ndarray:
        """Its type depends on the options alone, so that it is the same at every call."""
        kind: type = float
        if self.categories and any(i in self.categories for i in positions):
            kind = object
        elif self.options and all(
            isinstance(x, int) for i in positions for x in (*self.options.get(i, [0.0]), values[i])
        ):
            kind = np.int64
        return np.array(values[positions.start : positions.stop], dtype=kind)

    def read_inputs(self, given: Any, defaults: Sequence[float | None]) -> tuple[float, ...]:
        """The inverse of ``call``: the numbers for a list of all arguments, or for some by name.

        Positional arguments go by their variables' names. What is left out has its default.
        """
        sizes = [1 if argument.size is None else argument.size for argument in self.arguments]
        places = [range(end - size, end) for size, end in zip(sizes, accumulate(sizes))]
        named = {name: range(i, i + 1) for i, name in enumerate(self.input_names)}
        keywords = {a.keyword: own for a, own in zip(self.arguments, places) if a.keyword}
        named, inputs = keywords or named, list(defaults)
        if hasattr(given, "keys"):
            given = dict(given)
            for name in (name for name in given if name not in named):
                raise self._bad_inputs(f"it has no input {name!r}, but {_abridged([*named])}")
            pairs = [(name, named[name], value) for name, value in given.items()]
        elif isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
            if len(given) != len(places) and len(given) == len(inputs):
                places = [range(i, i + 1) for i in range(len(inputs))]
            if len(given) != len(places):
                raise self._bad_inputs(f"it has {len(sizes)} inputs, and {len(given)} were given")
            pairs = [(self.input_names[own[0]], own, v) for own, v in zip(places, given) if own]
        else:
            raise self._bad_inputs(f"they must be a dict or a list, not {given!r:.80}")
        is_whole = [a.integer for a, size in zip(self.arguments, sizes) for _ in range(size)]
        for name, own, value in pairs:
            items = np.asarray(value, dtype=object).ravel().tolist()
            if len(items) != len(own):
                raise self._bad_inputs(f"{name!r} takes {len(own)} values, not {len(items)}")
            for position, item in zip(own, items):
                inputs[position] = self._input_number(name, position, item, is_whole[position])
        if missing := [name for name, own in named.items() if any(inputs[i] is None for i in own)]:
            raise self._bad_inputs(f"they lack {_abridged(missing)}")
        return tuple(value for value in inputs if value is not None)

    def _input_number(self, name: str, position: int, value: Any, is_whole: bool) -> float:
        is_number = is_finite_number(value)
        if options := self.options.get(position):
            for place in (
                positions_of(value, options) if is_number or isinstance(value, str) else ()
            ):
                return float(place if position in self.categories else options[place])
            raise self._bad_inputs(f"{name!r} is one of {_abridged(options)}, not {value!r:.80}")
        if not is_number or (is_whole and value % 1):
            kind = "whole" if is_whole else "finite"
            raise self._bad_inputs(f"{name!r} must be a {kind} number, not {value!r:.80}")
        return float(value) + 0.0

    def _bad_inputs(self, cause: str) -> StudyError:
        return StudyError(f"The inputs do not fit black box '{self.name}': {cause}.")

    def read(self, result: Any) -> list[float]:
        """The outputs in order. A missing value becomes NaN: a failed call, not a wiring error."""
        return self.read_with_errors(result)[0]

    def read_with_errors(self, result: Any) -> tuple[list[float], list[float] | None]:
        """The outputs and, if any is a ``Measurement``, their errors, with NaN for the others."""
        count = len(self.output_names)
        if isinstance(result, float) and (count == 1 or not math.isfinite(result)):
            return [float(result)] * count, None
        if _is_failure(result):
            return [math.nan if is_missing(result) else float(result)] * count, None
        values = self._in_order(result)
        if len(values) != count:
            raise self._mismatch(f"{len(values)} value{'s' * (len(values) != 1)}")
        if not any(isinstance(value, Measurement) for value in values):
            return [self._to_number(value) for value in values], None
        pairs = [
            (v.value, v.error) if isinstance(v, Measurement) else (v, math.nan) for v in values
        ]
        outputs = [self._to_number(value) for value, _ in pairs]
        return outputs, [e if math.isfinite(v) else math.nan for v, (_, e) in zip(outputs, pairs)]

    def read_interval(self, result: Any) -> tuple[list[float], list[float], list[float]]:
        """The ``(estimate, lower, upper)`` that a low-fidelity function returns."""
        if _is_failure(result):
            result = (None, None, None)
        elif (parts := labelled(result, _INTERVAL)) and set(_INTERVAL) <= set(parts.names):
            result = [parts.value_of(name) for name in _INTERVAL]
        elif parts and _would_swap(parts.names, _INTERVAL):
            result = {name: parts.value_of(name) for name in parts.names}  # Refused below.
        if not isinstance(result, tuple | list | np.ndarray) or len(result) != 3:
            raise WiringError(
                f"The low_fidelity function of black box '{self.name}' must return "
                f"(estimate, lower, upper), but returned {result!r:.200}."
            )
        estimate, lower, upper = (self.read(part) for part in result)
        return estimate, lower, upper

    def _in_order(self, result: Any) -> list[Any]:
        if isinstance(result, Measurement):
            return [result]
        if (named := labelled(result, self.output_names)) is not None:
            return [_unwrapped(value) for value in self._by_name(named)]
        if isinstance(result, np.ndarray):
            return result.ravel().tolist()
        if isinstance(result, str | bytes | Set):
            raise self._mismatch(f"{result!r:.200}")
        try:
            values = list(result)
        except TypeError:
            return [result]
        return values

    def _by_name(self, result: Labelled) -> list[Any]:
        names, wanted = result.names, self.output_names
        if not set(wanted) <= set(names):
            is_sole = wanted == (SOLE_OUTPUT,) and len(names) == 1
            if not is_sole and (not result.ordered or _would_swap(names, wanted)):
                raise self._mismatch(f"the names {_abridged(names)}")
            wanted = tuple(names)
        if len(set(names)) < len(names) and any(names.count(name) > 1 for name in wanted):
            raise self._mismatch(f"a name twice, in {_abridged(names)}")
        return [result.value_of(name) for name in wanted]

    def _to_number(self, value: Any) -> float:
        if type(value) is float:
            return value
        if is_missing(value := _unwrapped(value)):
            return math.nan
        if isinstance(value, complex):
            # Python's ** gives a complex number where the real result is undefined.
            return value.real if value.imag == 0 else math.nan
        try:
            if not isinstance(value, str | bytes):
                return float(value)
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            pass
        raise self._mismatch(f"{value!r:.200}, which is not a number")

    def _mismatch(self, received: str) -> WiringError:
        count = len(self.output_names)
        return WiringError(
            f"Black box '{self.name}' expected {count} output{'s' * (count != 1)} "
            f"({_abridged(self.output_names)}) from its function, but received {received}."
        )


SOLE_OUTPUT = "output"
_INTERVAL = ("estimate", "lower", "upper")


def is_command(function: Any) -> bool:
    """Whether a function is a ``Command``, which is told the outputs to look for."""
    return hasattr(type(function), "_expecting")


def is_finite_number(value: Any) -> bool:
    """Whether a value is a real number that a float can hold."""
    try:
        return isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)
    except OverflowError:
        return False


def positions_of(value: Any, options: Sequence[Any]) -> list[int]:
    """The options that a stored value means: those equal to it, or else a number that is near.

    A table rounds, and a solver that added up binaries may have made 150.00000000000003 of 150.
    """
    equal = [k for k, option in enumerate(options) if option == value]
    if equal or value is None or any(isinstance(item, str) for item in (value, *options)):
        return equal
    nearest = min(options, key=lambda option: abs(option - value))
    slack = 1e-6 * (abs(nearest) or min(filter(None, map(abs, options)), default=0))
    return positions_of(nearest, options) if abs(nearest - value) <= slack else []


def _unwrapped(value: Any) -> Any:
    """The item of an array or a column that has only one."""
    if hasattr(type(value), "to_numpy") and not is_missing(value):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        return value.ravel().tolist()[0]  # Unlike item(), this gives None if it is masked.
    return value


def _is_failure(result: Any) -> bool:
    """Whether one value stands for the failure of all outputs."""
    is_float = isinstance(result, float | np.floating)
    return not math.isfinite(result) if is_float else is_missing(result)


def _would_swap(names: Sequence[Any], wanted: Sequence[Hashable]) -> bool:
    """Whether reading by position would give some output the value that has another's name."""
    if list(names) == list(range(len(names))):
        return False
    given, expected = ([str(name).casefold() for name in side] for side in (names, wanted))
    return any(a != b and (a in expected or b in given) for a, b in zip(given, expected))


def _abridged(names: Sequence[Any]) -> str:
    return ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "")


def _describe_signature(function: Callable[..., Any]) -> str:
    try:
        return str(inspect.signature(function))
    except (TypeError, ValueError):
        return "others"


def _rejected_arguments(
    error: TypeError, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> bool:
    """Whether a TypeError came from binding the arguments, and not from inside the function."""
    if error.__traceback__ is not None and error.__traceback__.tb_next is None:
        return True
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError:
        return True
    except ValueError:
        return False
    return False

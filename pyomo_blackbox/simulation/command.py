"""An external program as a black box's function: its inputs, its directory and its outputs."""

from __future__ import annotations

import codecs
import contextlib
import copy
import csv
import itertools
import json
import math
import numbers
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_blackbox.errors import BlackBoxError, WiringError
from pyomo_blackbox.simulation.calls import ON_DIRECTORY, partial_outputs
from pyomo_blackbox.simulation.processes import OWN_GROUP, ProcessFamily
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.wiring import SOLE_OUTPUT

_FIELD = r"(?P<name>\w+)(?:\[(?P<index>\d+)\])?(?::(?P<format>[\w.<>^+\- #]+))?"
# Other braces are left alone, so JSON and a script's ${HOME} need no escaping.
_PLACEHOLDER = re.compile(rf"(?<!\$)\{{(?P<escaped>\{{)?{_FIELD}\}}(?(escaped)\}})")


class Placeholders:
    """One call's inputs, as ``{0}``, ``{T}``, ``{x[2]}`` or ``{T:12.5e}``."""

    def __init__(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self._values = {**{str(position): value for position, value in enumerate(args)}, **kwargs}
        self._used: set[str] = set()

    def fill(self, text: str) -> str:
        return _PLACEHOLDER.sub(lambda match: " ".join(self._words(match)), text)

    def fill_argument(self, argument: str) -> list[str]:
        """An array that stands alone becomes one argument for each element."""
        match = _PLACEHOLDER.fullmatch(argument)
        return self._words(match) if match else [self.fill(argument)]

    def leftovers(self) -> list[str]:
        """Every value, if none has been placed. Placing only some is a mistake."""
        if not self._used:
            return [_written(item, "") for value in self._values.values() for item in _items(value)]
        if unused := [name for name in self._values if name not in self._used]:
            raise WiringError(
                f"The Command's arguments and templates have no placeholder {_braced(unused)}, "
                "so the program would never see that input."
            )
        return []

    def _words(self, match: re.Match[str]) -> list[str]:
        if match["escaped"]:
            return [match[0][1:-1]]
        if match["name"] not in self._values:
            raise WiringError(
                f"The Command has the placeholder {match[0]}, but its inputs are "
                f"{_braced(list(self._values))}. Give inputs= as a dict to name them, or double "
                "the braces if this is plain text."
            )
        self._used.add(match["name"])
        items = _items(self._values[match["name"]])
        try:
            chosen = items if match["index"] is None else [items[int(match["index"])]]
            return [_written(item, match["format"]) for item in chosen]
        except (IndexError, ValueError) as error:
            raise WiringError(f"The Command cannot fill in {match[0]}: {error}.") from error


def _items(value: Any) -> list[Any]:
    return np.ravel(value).tolist()


def _written(value: Any, format_: str | None) -> str:
    if format_:
        return format(value, format_)
    return str(int(value)) if isinstance(value, numbers.Integral) else str(value)


def _braced(names: Sequence[str]) -> str:
    return ", ".join(f"{{{name}}}" for name in names)


KEEP = ("failed", "all")
_PREFIX = "blackbox-call-"


@contextlib.contextmanager
def call_directory(parent: str | None, keep: str, failure: type[Exception]) -> Iterator[Path]:
    """A new directory, which is deleted unless all are kept or the block raises ``failure``."""
    parent = parent or tempfile.gettempdir()
    os.makedirs(parent, exist_ok=True)
    is_kept = keep == "all"
    folder = _next_numbered(parent) if is_kept else tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
    # Told now, because a call that is killed at its timeout cannot tell later.
    report = ON_DIRECTORY.get() or (lambda path: None)
    report(folder)
    try:
        yield Path(folder)
    except failure:
        is_kept = True
        raise
    finally:
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)
            report("")


def _next_numbered(parent: str) -> str:
    """Making a directory is atomic, so workers and later runs never share a number."""
    matches = (re.fullmatch(rf"{_PREFIX}(\d{{5,7}})", name) for name in os.listdir(parent))
    numbers = itertools.count(max((int(match[1]) for match in matches if match), default=0) + 1)
    while True:
        folder = os.path.join(parent, f"{_PREFIX}{next(numbers):05d}")
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder)
            return folder


# Fortran writes 1.0D+03, drops the letter from 1.0-100, and fills an overflowing field with stars.
_EXPONENT = r"(?:[edq][+-]?\d+|(?<=\d)[+-]\d{3}(?![\d.]))"
# Microsoft's C writes -nan(ind), and formerly 1.#QNAN, -1.#IND and 1.#INF.
_NOT_FINITE = r"nan\b(?:\(\w*\))?|inf(?:inity)?\b|1\.#(?:[qs]nan|in[df])\d*(?:e[+-]\d+)?"
_NUMBER = rf"[+-]?(?:{_NOT_FINITE}|(?:\d+\.?\d*|\.\d+){_EXPONENT}?)|\*{{3,}}"
_ASSIGNMENT = re.compile(
    rf"(?<![\w.])([^\W\d][\w.\[\]()]*(?: [^\W\d][\w.\[\]()]*){{0,5}})[ \t]*[=:][ \t]*"
    rf"({_NUMBER})(?![.,:/\-]?\d|\.?[edq][+-]?\d)",
    re.IGNORECASE,
)
_FOLLOWING_NUMBER = re.compile(rf"[\s=:]*({_NUMBER})(?![.,]?\d|\.?[edq][+-]?\d)", re.IGNORECASE)

Outputs = dict[Any, float] | list[float]


class _Incomplete(ValueError):
    """Not every output could be read. ``found`` has those that could, by name."""

    def __init__(self, cause: str, found: dict[Any, float]) -> None:
        super().__init__(cause)
        self.found = found


def read_patterns(text: str, patterns: Mapping[Any, re.Pattern[str]]) -> dict[Any, float]:
    """Each pattern's last match: its first group, or else the number that follows it."""
    values, causes = {}, []
    for name, pattern in patterns.items():
        found = [_matched_number(match) for match in pattern.finditer(text)]
        words = [word for word in found if word is not None]
        if not words:
            causes.append(f"the pattern for {name!r}, '{pattern.pattern}', finds no number")
        elif (value := _number(words[-1])) is None:
            causes.append(f"the pattern for {name!r} finds {words[-1]!r}, which is not a number")
        else:
            values[name] = value
    if causes:
        raise _Incomplete(causes[0], values)
    return values


def _matched_number(match: re.Match[str]) -> str | None:
    if not match.re.groups:
        following = _FOLLOWING_NUMBER.match(match.string, match.end())
        return following[1] if following else None
    if match[1] is None:
        return None
    # A group such as ([\d.]+) stops short of the exponent, which must not be dropped.
    exponent = re.compile(_EXPONENT, re.IGNORECASE).match(match.string, match.end(1))
    return match[1] + (exponent[0] if exponent else "")


def read_outputs(text: str, names: Sequence[Any] | None) -> Outputs:
    """Read JSON, CSV, ``name = value`` lines or bare numbers: the first that has ``names``."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    table = _from_table(lines)
    tries: list[Outputs] = [_from_json(text), table, _from_assignments(lines)]
    readings = [reading for reading in [*tries, [] if table else _bare(lines)] if reading]
    if names is None:
        if not readings:
            raise ValueError("there are no outputs to read")
        return readings[0]
    for reading in readings:
        if isinstance(reading, dict) and all(str(name) in reading for name in names):
            return {name: reading[str(name)] for name in names}
    for reading in readings:
        if isinstance(reading, list) and len(reading) == len(names):
            return reading
    found = _some_outputs(readings, lines, names)
    if not readings:
        raise _Incomplete(
            f"only the outputs {list(found)} have a value"
            if found
            else "there are no outputs to read",
            found,
        )
    if list(names) == [SOLE_OUTPUT] and len(readings[0]) == 1:
        return readings[0]
    cause = f"the outputs {list(names)} were expected, and not {readings[0]!r:.300}"
    raise _Incomplete(cause, found)


def _some_outputs(
    readings: Sequence[Outputs], lines: Sequence[str], names: Sequence[Any]
) -> dict[Any, float]:
    """The most outputs that are known by their name, or by their place in a row such as ``1,,3``.

    Too few bare numbers do not show which output is missing, so they give none.
    """
    candidates = [
        {name: reading[str(name)] for name in names if str(name) in reading}
        for reading in readings
        if isinstance(reading, dict)
    ]
    cells = _split(lines[-1]) if lines and not readings else []
    row = {name: n for name, cell in zip(names, cells) if (n := _number(cell)) is not None}
    if len(cells) == len(names) == len(row) + cells.count(""):
        candidates.append(row)
    return max(candidates, key=len, default={})


def _number(word: str) -> float | None:
    word = word.strip().lower()
    if not re.fullmatch(_NUMBER, word):
        return None
    if re.search(r"[*#(]", word):
        return math.nan
    return float(re.sub(r"[dq]|(?<=\d)(?=[+-])", "e", word))


def _from_json(text: str) -> Outputs:
    """The last object or array that starts a line, so a log may surround it."""
    decoder, found, end = json.JSONDecoder(), None, 0
    for start in re.finditer(r"^[ \t]*([\[{])", text, re.MULTILINE):
        if start.start(1) >= end:
            try:
                value, end = decoder.raw_decode(text, start.start(1))
            except (ValueError, RecursionError):
                continue
            is_log_prefix = re.compile(r"[ \t]*\S").match(text, end)  # As in "[1] starting".
            found = found if is_log_prefix else value
    if isinstance(found, list) and found and isinstance(found[-1], dict):
        found = found[-1]
    if not isinstance(found, list | dict):
        return []
    values = dict(_leaves("", found))
    return list(values.values()) if isinstance(found, list) else values


def _leaves(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _leaves(f"{name}[{index}]", item)
    elif value is None:
        yield name, math.nan
    elif (number := _number(value) if isinstance(value, str) else float(value)) is not None:
        yield name, number


def _split(line: str) -> list[str]:
    for delimiter in ";\t,":
        if delimiter in line:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            decimal = "," if delimiter == ";" else "."
            return [re.sub(rf"(?<=\d)[{decimal}](?=\d)", ".", cell.strip()) for cell in cells]
    return line.split()


def _from_table(lines: Sequence[str]) -> dict[Any, float]:
    """Rows of a name and a value, or else the last row under a row of titles."""
    rows: list[list[str]] = []
    for line in reversed(lines):
        cells = _split(line.lstrip("#"))
        if "=" in line or (rows and len(cells) != len(rows[0])):
            break
        rows.append(cells)
        if all(_number(cell) is None for cell in cells):
            break
    if not rows:
        return {}
    numbers = [[_number(cell) for cell in row] for row in rows]
    titles = rows[-1] if len(rows) > 1 and not any(n is not None for n in numbers[-1]) else []
    values = {
        title: math.nan if number is None else number
        for title, cell, number in zip(titles, rows[0], numbers[0])
        if number is not None or not cell
    }
    for row, row_numbers in zip(reversed(rows), reversed(numbers)):
        if len(row) == 2 and row_numbers[0] is None and row_numbers[1] is not None:
            values[row[0].rstrip(":")] = row_numbers[1]
    return values


def _from_assignments(lines: Sequence[str]) -> dict[Any, float]:
    values = {}
    for line in lines:
        for name, word in _ASSIGNMENT.findall(line):
            if (number := _number(word)) is not None:
                values[name] = number
    return values


def _bare(lines: Sequence[str]) -> list[float]:
    """The numbers on the last lines, back to one that has anything else."""
    rows = []
    for line in reversed(lines):
        cells = _split(line)
        numbers = [number for number in map(_number, cells) if number is not None]
        if len(numbers) < len(cells):
            break
        rows.append(numbers)
    return [number for row in reversed(rows) for number in row]


PathLike = str | os.PathLike[str]
_STDOUT, _STDERR = "stdout.log", "stderr.log"
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
KEPT = " Its directory is kept: "  # In a failure's message, between the cause and the path.


class CommandError(BlackBoxError):
    """The program failed, or did not write its outputs."""

    returncode: int | None = None
    partial_outputs: list[float] | None = None  # As in a call's ``Result``.


class Command:
    """Runs a program, without a shell and in a new directory for each call.

    Args:
        args: The program and its arguments. In these and in templates, ``{0}`` or ``{T}`` stands
            for an input, at full precision. With no placeholder at all, the inputs are appended.
        template: A file to fill in and put in the call's directory, less a ``.template`` suffix.
            For several, a list, or a dict from the name in that directory to the template.
        files: Files or directories to copy there unchanged.
        stdin: The name of a file in the call's directory to feed to the program.
        output: The name of the file that has the outputs. The default is standard output.
        patterns: A regular expression for each output's name. Without them, the output must be
            JSON, CSV, ``name = value`` lines or bare numbers.
        directory: Where the calls' directories are made; by default, the system's temporary one.
        keep: Whose directories are kept: those of ``"failed"`` calls, or ``"all"``, numbered.
        exit_codes: The exit codes that mean success.

    Relative paths start from the directory in which the ``Command`` is made.
    """

    def __init__(
        self,
        args: Sequence[PathLike] | PathLike,
        *,
        template: PathLike | Sequence[PathLike] | Mapping[str, PathLike] | None = None,
        files: PathLike | Sequence[PathLike] = (),
        stdin: PathLike | None = None,
        output: PathLike | None = None,
        patterns: Mapping[Any, str] | None = None,
        directory: PathLike | None = None,
        keep: str = "failed",
        exit_codes: int | Iterable[int] = (0,),
    ) -> None:
        if keep not in KEEP:
            raise WiringError(f"A Command's keep must be 'failed' or 'all', not {keep!r}.")
        self._keep = keep
        self._exit_codes = _exit_codes(exit_codes)
        self._templates = _read_templates(template)
        self._files = [_existing(path) for path in _listed(files)]
        self._stdin = None if stdin is None else _inside(stdin, "stdin")
        self._output = _STDOUT if output is None else _inside(output, "output")
        self._patterns = {name: _compiled(text) for name, text in (patterns or {}).items()}
        self._directory = None if directory is None else _absolute(directory)
        self._expected: Sequence[Hashable] | None = None
        provided = {*self._templates, *map(os.path.basename, self._files)}
        if self._stdin is not None and self._stdin not in provided:
            raise WiringError(f"stdin={stdin!r} is not among the Command's files: {provided}.")
        self._args = _anchored(_words(args), {*provided, self._output})

    def __repr__(self) -> str:
        return f"Command({self._args!r})"

    def _expecting(self, names: Sequence[Hashable]) -> Command:
        """A copy for which a run that lacks one of these outputs is a failed call."""
        command = copy.copy(self)
        command._expected = names
        return command

    def __call__(self, /, *args: Any, **kwargs: Any) -> Outputs:
        inputs = Placeholders(args, kwargs)
        texts = {name: inputs.fill(text) for name, text in self._templates.items()}
        words = [self._args[0], *(w for arg in self._args[1:] for w in inputs.fill_argument(arg))]
        words += inputs.leftovers()
        with call_directory(self._directory, self._keep, CommandError) as folder:
            self._furnish(folder, texts)
            self._check(folder, self._run(words, folder))
            return self._read(folder)

    def _furnish(self, folder: Path, texts: Mapping[str, str]) -> None:
        for path in self._files:
            if os.path.isdir(path):
                shutil.copytree(path, folder / os.path.basename(path))
            else:
                shutil.copy(path, folder)
        for name, text in texts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
        # An old result that was copied along must not pass for this call's.
        if self._output not in texts:
            (folder / self._output).unlink(missing_ok=True)

    def _run(self, words: list[str], folder: Path) -> int:
        with contextlib.ExitStack() as stack:
            stdin = folder / self._stdin if self._stdin else os.devnull
            streams: dict[str, Any] = {
                "stdin": stack.enter_context(open(stdin, "rb")),
                "stdout": stack.enter_context(open(folder / _STDOUT, "wb")),
                "stderr": stack.enter_context(open(folder / _STDERR, "wb")),
            }
            with interrupt_deferred():
                family = ProcessFamily()
                stack.callback(family.end)
                environment = {**os.environ, "PWD": str(folder), **family.environment}
                try:
                    process = subprocess.Popen(
                        words, cwd=folder, env=environment, **streams, **OWN_GROUP
                    )
                except (FileNotFoundError, PermissionError) as error:
                    raise WiringError(f"Cannot run {words[0]!r}: {error.strerror}.") from error
                stack.callback(process.wait)
                stack.callback(family.end)  # Before that wait, which it cuts short.
                family.adopt(process.pid)
            return process.wait()

    def _check(self, folder: Path, code: int) -> None:
        if code not in self._exit_codes:
            what = f"exited with code {code}"
            if code < 0:
                what = f"was killed: {signal.strsignal(-code)}"
            error = self._failure(folder, what)
            error.returncode = code
            raise error

    def _read(self, folder: Path) -> Outputs:
        source = "standard output" if self._output == _STDOUT else self._output
        if not (folder / self._output).is_file():
            raise self._failure(folder, f"did not write {source}")
        try:
            text = _text_of(folder / self._output)
            if self._patterns:
                outputs: Outputs = read_patterns(text, self._patterns)
            else:
                outputs = read_outputs(text, self._expected)
        except ValueError as error:
            found = error.found if isinstance(error, _Incomplete) else {}
            raise self._failure(folder, f"ran, but in {source} {error}", found) from None
        named = outputs if isinstance(outputs, dict) else dict(enumerate(outputs))
        for name, value in named.items():
            is_needed = self._expected is not None and (
                name in self._expected or len(named) == len(self._expected)
            )
            if is_needed and not math.isfinite(value):
                raise self._failure(folder, f"wrote {value} for the output {name!r}", outputs)
        return outputs

    def _failure(self, folder: Path, what: str, found: Outputs | None = None) -> CommandError:
        """``found`` has the outputs of a run that ended well, but did not write them all."""
        last_words = _text_of(folder / _STDERR).strip()[-1000:]
        error = CommandError(
            f"{os.path.basename(self._args[0])} {what}.{KEPT}{folder}"
            + (f"\nStandard error ends with:\n{last_words}" if last_words else "")
        )
        if found and self._expected:
            values = map(found.get, self._expected) if isinstance(found, dict) else found
            error.partial_outputs = partial_outputs(values)
        return error


def _text_of(path: Path) -> str:
    data = path.read_bytes() if path.is_file() else b""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").replace("\r\n", "\n")


def _exit_codes(given: Any) -> frozenset[int]:
    codes = list(given) if isinstance(given, Iterable) else [given]
    if not codes or not all(isinstance(code, numbers.Integral) for code in codes):
        raise WiringError(f"A Command's exit_codes must be one or more integers, not {given!r}.")
    return frozenset(map(int, codes))


def _words(args: Sequence[PathLike] | PathLike) -> list[str]:
    if isinstance(args, str) and not os.path.isfile(args):
        words = [word.strip('"') for word in shlex.split(args, posix=os.name == "posix")]
    else:
        words = [str(word) for word in _listed(args)]
    if not words:
        raise WiringError("A Command needs a program to run.")
    if operators := {"<", ">", ">>", "2>", "|", "&&", "2>&1"} & set(words):
        raise WiringError(
            f"A Command runs without a shell, so {min(operators)!r} has no effect. Use stdin= and "
            "output=, or put the steps in a script."
        )
    return words


def _anchored(words: list[str], local_names: set[str]) -> list[str]:
    """Make absolute the program, the script that it runs, and existing paths that start "./"."""
    program, *rest = words
    if os.path.dirname(program) or (os.path.isfile(program) and not shutil.which(program)):
        program = _absolute(program)
    script = next((word for word in rest if not word.startswith("-")), None)

    def is_outside(word: str) -> bool:
        is_path = word.startswith(("./", "../", ".\\", "..\\")) and os.path.exists(word)
        is_script = word == script and os.path.isfile(word)
        return (is_path or is_script) and os.path.normpath(word) not in local_names

    return [program, *(_absolute(word) if is_outside(word) else word for word in rest)]


def _read_templates(template: Any) -> dict[str, str]:
    if not isinstance(template, Mapping):
        paths = map(Path, _listed(() if template is None else template))
        template = {p.stem if p.suffix in _TEMPLATE_SUFFIXES else p.name: p for p in paths}
    sources = {_inside(name, "template"): Path(_existing(path)) for name, path in template.items()}
    return {name: p.read_bytes().decode("utf-8", "surrogateescape") for name, p in sources.items()}


def _listed(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _absolute(path: PathLike) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _existing(path: PathLike) -> str:
    if not os.path.exists(_absolute(path)):
        raise WiringError(f"The Command's file {_absolute(path)!r:.300} does not exist.")
    return _absolute(path)


def _inside(name: PathLike, argument: str) -> str:
    path = os.path.normpath(name)
    if os.path.isabs(path) or path.split(os.sep)[0] in (os.curdir, os.pardir):
        raise WiringError(
            f"A Command's {argument} must be named relative to the call's own directory, so that "
            f"calls cannot read each other's files; {str(name)!r} is outside it."
        )
    return path


def _compiled(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        return re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    except re.error as error:
        raise WiringError(f"The pattern '{pattern}' is not valid: {error}.") from error

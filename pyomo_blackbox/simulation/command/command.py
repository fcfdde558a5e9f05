"""An external program as a black box's function."""

from __future__ import annotations

import codecs
import contextlib
import copy
import math
import numbers
import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_blackbox.errors import BlackBoxError, WiringError
from pyomo_blackbox.simulation.command.directories import KEEP, call_directory
from pyomo_blackbox.simulation.command.placeholders import Placeholders
from pyomo_blackbox.simulation.command.program_output import Outputs, read_outputs, read_patterns
from pyomo_blackbox.simulation.processes import OWN_GROUP, ProcessFamily
from pyomo_blackbox.simulation.signals import interrupt_deferred

PathLike = str | os.PathLike[str]
_STDOUT, _STDERR = "stdout.log", "stderr.log"
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
KEPT = " Its directory is kept: "  # In a failure's message, between the cause and the path.


class CommandError(BlackBoxError):
    """The program failed, or did not write its outputs."""

    returncode: int | None = None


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
            raise self._failure(folder, f"ran, but in {source} {error}") from None
        named = outputs if isinstance(outputs, dict) else dict(enumerate(outputs))
        for name, value in named.items():
            is_needed = self._expected is not None and (
                name in self._expected or len(named) == len(self._expected)
            )
            if is_needed and not math.isfinite(value):
                raise self._failure(folder, f"wrote {value} for the output {name!r}")
        return outputs

    def _failure(self, folder: Path, what: str) -> CommandError:
        last_words = _text_of(folder / _STDERR).strip()[-1000:]
        return CommandError(
            f"{os.path.basename(self._args[0])} {what}.{KEPT}{folder}"
            + (f"\nStandard error ends with:\n{last_words}" if last_words else "")
        )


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

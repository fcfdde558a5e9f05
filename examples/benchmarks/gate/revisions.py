"""Revisions of the package, copied aside so that each is run and cached under its own contents."""

import ast
import hashlib
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.runs import Outcome, Run

ROOT = Path(__file__).resolve().parents[3]
PACKAGE = "pyomo_blackbox"
_LIBRARIES = ("pyomo", "numpy", "scipy", "highspy", "pyscipopt")


@dataclass(frozen=True)
class Revision:
    """The package in ``folder``, with ``settings`` of its algorithm parameters as name=value."""

    folder: Path
    solver: str
    settings: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """All that decides a run, apart from its problem and seed."""
        benchmarks = ROOT / "examples" / "benchmarks"
        definitions = [
            benchmarks / "gate" / f"{n}.py" for n in ("landscapes", "problems", "trials")
        ]
        versions = " ".join(map(metadata.version, _LIBRARIES))
        problems = _digest([versions.encode(), *map(Path.read_bytes, definitions)])
        return " ".join([self.folder.name, problems, self.solver, *self.settings])

    def perform(self, run: Run) -> Outcome:
        """Make one run. The process must not have imported another revision."""
        if str(self.folder) not in sys.path:
            sys.path.insert(0, str(self.folder))
        import pyomo_blackbox

        if not Path(pyomo_blackbox.__file__).is_relative_to(self.folder):
            raise RuntimeError(f"This process has imported {pyomo_blackbox.__file__}.")
        if self.settings:
            from pyomo_blackbox.parameters import PARAMETERS

            PARAMETERS.update(**dict(map(parse_setting, self.settings)))
        from benchmarks.gate import trials

        return trials.perform(run, self.solver)


def parse_setting(text: str) -> tuple[str, Any]:
    """``"name=value"`` as the name and the value of that Python literal."""
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise ValueError(f"Write the setting '{text}' as in perturbations=False.") from None


def perform(revisions: Mapping[str, Revision], run: Run) -> Outcome:
    return revisions[run.solver].perform(run)


def copy_aside(source: str, cache: Path) -> Path:
    """Copy the package of a checkout or a git revision into ``cache``, and return its folder."""
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        copy = Path(scratch, "copy")
        if Path(source, PACKAGE).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(source, PACKAGE), copy / PACKAGE, ignore=ignore)
        else:
            _export(source, copy)
        files = sorted(copy.rglob("*.py"))
        names = (file.relative_to(copy).as_posix().encode() for file in files)
        folder = cache.resolve() / _digest([*names, *map(Path.read_bytes, files)])
        if not folder.exists():
            copy.rename(folder)
    return folder


def _export(revision: str, folder: Path) -> None:
    command = ["git", "-C", str(ROOT), "archive", "--end-of-options", revision, PACKAGE]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip()
        raise ValueError(f"'{revision}' is neither a checkout nor a git revision ({reason}).")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]

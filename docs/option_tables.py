"""Rewrites the tables of options.md from the options' declarations."""

import dataclasses
from pathlib import Path
from typing import Any

from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.methods.blackbox import DefaultSolver
from pyomo_blackbox.methods.ddsbb import Ddsbb
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.methods.sgo import Sgo

PAGE = Path(__file__).with_name("options.md")


def section(title: str, options: Any) -> str:
    rows = ["| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
    for field in dataclasses.fields(options):
        takes, meaning = field.metadata["domain"].description, field.metadata["description"]
        cells = [f"`{field.name}`", f"`{field.default!r}`", takes, meaning]
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return f"\n## {title}\n\n" + "\n".join(rows) + "\n"


def current_page() -> str:
    """The page's own introduction, and then the tables."""
    introduction = PAGE.read_text(encoding="utf-8").partition("\n## ")[0]
    methods = DefaultSolver, Ddsbb, Rbfopt, Idone, Sgo, Pbnb
    own = "".join(section(method.name, method.Options) for method in methods)
    return introduction + section("Every solver", RunOptions) + own


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")

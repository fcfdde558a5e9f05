"""Sphinx settings, and the directive that draws a table of options from their declarations."""

import dataclasses
import pkgutil
from importlib.metadata import version as installed_version

from sphinx.util.docutils import SphinxDirective

project = "pyomo_blackbox"
release = installed_version(project)
extensions = ["myst_parser"]
exclude_patterns = ["_build", "benchmarks/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False


class OptionTable(SphinxDirective):
    """Its argument is the dotted name of an options dataclass."""

    required_arguments = 1

    def run(self):
        rows = ["| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
        for field in dataclasses.fields(pkgutil.resolve_name(self.arguments[0])):
            takes, meaning = field.metadata["domain"].description, field.metadata["description"]
            cells = [f"`{field.name}`", f"`{field.default!r}`", takes, meaning]
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        return self.parse_text_to_nodes("\n".join(rows))


def setup(app):
    app.add_directive("option-table", OptionTable)

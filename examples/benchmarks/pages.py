"""Putting tables into the manual, between comments that name them."""

import re
from collections.abc import Mapping
from pathlib import Path

_SLOT = re.compile(r"^<!-- table (\S+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def fill(docs: Path, tables: Mapping[str, str]) -> None:
    """Rewrite each slot of the pages in ``docs`` for which there is a table."""

    def filled(slot: re.Match) -> str:
        name = slot[1]
        return (
            f"<!-- table {name} -->\n\n{tables[name]}\n\n<!-- end -->"
            if name in tables
            else slot[0]
        )

    for page in docs.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if (new := _SLOT.sub(filled, text)) != text:
            page.write_text(new, encoding="utf-8")


def shows(docs: Path, picture: str) -> bool:
    return any(f"({picture})" in page.read_text(encoding="utf-8") for page in docs.glob("*.md"))

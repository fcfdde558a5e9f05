"""How often the simulators really ran."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


class CallCounts(dict[str, int]):
    """How often each simulator really ran, by the black box's name.

    An indexed one has one entry, since its members share their runs. A member's name can be looked
    up too, and gives the runs that it was the first to need.
    """

    def __init__(self, counts: Iterable[tuple[Any, int]] = ()) -> None:
        self.members: dict[str, int] = {}
        for box, count in counts:
            name = box.parent_component().name
            self[name], self.members[box.name] = self.get(name, 0) + count, count

    def __missing__(self, name: str) -> int:
        return self.members[name]

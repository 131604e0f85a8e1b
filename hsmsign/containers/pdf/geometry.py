"""Boxes on a page, in the file's coordinates and as a reader sees them."""

from decimal import Decimal
from typing import NamedTuple

from hsmsign.containers.pdf.objects import Value
from hsmsign.containers.pdf.revision import Revision
from hsmsign.containers.pdf.structure import PageNode


class Box(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @classmethod
    def between(cls, x1: float, y1: float, x2: float, y2: float) -> "Box":
        return cls(min(x1, x2), min(y1, y2), max(x1, x2), max(y1, y2))

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.top - self.bottom

    def overlap(self, other: "Box") -> "Box | None":
        shared = Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))
        return shared if shared.width > 0 and shared.height > 0 else None

    def __str__(self) -> str:
        return ",".join(f"{round(each, 1):g}" for each in self)


_LETTER = Box(0, 0, 612, 792)


def box_of(revision: Revision, value: Value) -> Box | None:
    items = [revision.get(each) for each in revision.array(value)[:5]]
    numbers = [float(each) for each in items if isinstance(each, int | Decimal)]
    return Box.between(*numbers) if len(numbers) == len(items) == 4 else None


class View:
    """A page as it is shown: cropped, turned, and with its origin at the lower left."""

    def __init__(self, revision: Revision, page: PageNode) -> None:
        media = box_of(revision, page.inherited.get("/MediaBox")) or _LETTER
        crop = box_of(revision, page.inherited.get("/CropBox"))
        self._area = (crop and crop.overlap(media)) or media
        degrees = revision.get(page.inherited, "/Rotate")
        self.turns = int(degrees) // 90 % 4 if isinstance(degrees, int | Decimal) else 0
        """Quarter turns, clockwise."""
        sides = self._area.width, self._area.height
        self.width, self.height = sides[::-1] if self.turns % 2 else sides

    def shown(self, box: Box) -> Box:
        area = self._area
        moved = _moved(box, -area.left, -area.bottom)
        return _turned(moved, area.width, area.height, self.turns)

    def stored(self, box: Box) -> Box:
        turned = _turned(box, self.width, self.height, -self.turns % 4)
        return _moved(turned, self._area.left, self._area.bottom)


def _moved(box: Box, x: float, y: float) -> Box:
    return Box(box.left + x, box.bottom + y, box.right + x, box.top + y)


def _turned(box: Box, width: float, height: float, turns: int) -> Box:
    for _ in range(turns):
        box = Box(box.bottom, width - box.right, box.top, width - box.left)
        width, height = height, width
    return box

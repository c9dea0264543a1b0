"""What the titles and comments above rows of a position and a quaternion say of their order."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_UNIT = re.compile(r"\[(?![wxyz]\])[^\],]*\]|\((?![wxyz]\)|xyz)[^,\s]{0,3}\)")
_PACKED = re.compile(r"\b(wxyz|xyzw|xyz)\b")


class PoseColumns(NamedTuple):
    """Among seven numbers."""

    quaternion_leads: bool
    axes: str  # Of the quaternion, as they stand.

    @property
    def position(self) -> list[int]:
        return [4, 5, 6] if self.quaternion_leads else [0, 1, 2]

    @property
    def xyzw(self) -> list[int]:
        return [self.axes.index(axis) + 3 * (not self.quaternion_leads) for axis in "xyzw"]

    @property
    def order(self) -> str:
        """As `Convention.order`."""
        return "wxyz" if self.axes.index("w") < self.axes.index("x") else "xyzw"


def _axes(names: Sequence[str], axes: str) -> str | None:
    """The `axes` in the order of `names`, if those differ in just that letter, as q_w, q_x, q_y and q_z do."""
    differing = ["".join(letters) for letters in zip(*names) if len(set(letters)) > 1]
    fits = len(set(map(len, names))) == 1 and len(differing) == 1 and sorted(differing[0]) == sorted(axes)
    return differing[0] if fits else None


def _mentions(title: str, usual: PoseColumns) -> list[tuple[int, PoseColumns]]:
    """Each quaternion that a title names, with a rank: 2 after a position, 1 before one, and 0 alone."""
    text = _PACKED.sub(lambda word: " ".join(word[0]), _UNIT.sub("", title[:2000].lower()))
    names, found = re.findall(r"[a-z]+", re.sub(r"(?<=\w)[_.\[]", "", text)), []
    for k in range(len(names)):
        if axes := _axes(names[k : k + 4], "xyzw"):
            rank = 2 if _axes(names[max(k - 3, 0) : k], "xyz") else 1 if _axes(names[k + 4 : k + 7], "xyz") else 0
            found.append((rank, PoseColumns(rank == 1 if rank else usual.quaternion_leads, axes)))
    return found


def pose_columns(titles: Sequence[str], usual: PoseColumns) -> PoseColumns:
    """By the nearest title that names all seven; else by one that names the quaternion; else as is `usual`."""
    mentions = [mention for title in reversed(titles[-200:]) for mention in _mentions(title, usual)]
    return max(mentions, key=lambda mention: mention[0], default=(0, usual))[1]

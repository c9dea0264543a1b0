"""The ways in which tools store rotations, and tests of whether the input has another way than it was read in.

This module imports neither NumPy nor PyTorch, so that the command's help can list them.
"""

from typing import NamedTuple

from ..errors import InputError


class ConventionWarning(UserWarning):
    """The input fits far better in another convention."""


class Convention(NamedTuple):
    """How a file stores poses. The defaults are this package's own."""

    direction: str = "camera-to-world"
    order: str | None = None  # Of a quaternion's numbers; None if the file has no quaternions.
    axes: str = "opencv"  # A camera looks along +z with y down; in OpenGL's, along −z with y up.

    def changed(self, words: str) -> "Convention":
        """With what `words`, such as "world-to-camera,opengl", say in place of its own values."""
        if not isinstance(words, str):
            raise InputError(f"a convention is a string, such as 'world-to-camera,opengl', not {words!r}")
        stated: dict[str, str] = {}
        for word in words.lower().replace(",", " ").split():
            name = next((name for name, choices in CHOICES.items() if word in choices), None)
            if name is None or stated.setdefault(name, word) != word:
                raise InputError(f"the convention {words!r} is not understood; give any of: {CHOICES_TEXT}")
        return self._replace(**stated)

    def words_for(self, other: "Convention") -> list[str]:
        """Those that change it to the `other`."""
        return [theirs for mine, theirs in zip(self, other) if theirs and theirs != mine]


CHOICES = {
    "direction": ("camera-to-world", "world-to-camera"),
    "order": ("xyzw", "wxyz"),
    "axes": ("opencv", "opengl"),
}
CHOICES_TEXT = ", ".join(map(" or ".join, CHOICES.values()))

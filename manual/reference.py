"""An extension for Griffe, which reads the docstrings for the reference."""

from typing import Any

from griffe import Attribute, Class, Extension, Function


class LazyResults(Extension):
    """The results that a `Consensus` computes on first use are read as attributes, and not called."""

    def on_class_members(self, *, cls: Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if isinstance(member, Function) and any(x.callable_path.endswith("._lazy") for x in member.decorators):
                lazy = Attribute(name, annotation=member.returns, docstring=member.docstring, lineno=member.lineno)
                cls.set_member(name, lazy)

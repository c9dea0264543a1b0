"""A result with lazy parts that DDP, FSDP and pytrees can look into.

They get every tensor that the result holds, which includes all that its lazy parts are computed from. So they see each
path to the parameters, and nothing is computed for their sake.
"""

from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._pytree import SequenceKey, register_pytree_node

from ..errors import InputError


class _Node(NamedTuple):
    """A container with its tensors taken out. A tensor's parts are its place among them, and its number of axes."""

    kind: type
    names: tuple[str, ...]
    parts: tuple[Any, ...]


def _take_apart(value: Any, tensors: dict[int, tuple[int, Tensor]]) -> Any:
    """`value` as nodes, with each of its tensors entered in `tensors` once. A dataclass loses what it has cached."""
    if isinstance(value, Tensor):
        return _Node(Tensor, (), (tensors.setdefault(id(value), (len(tensors), value))[0], value.dim()))
    if is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, partial):
        named = {"func": value.func, "args": value.args, "keywords": value.keywords}
    elif isinstance(value, dict):
        named = value
    elif isinstance(value, tuple | list):
        return _Node(type(value), (), tuple(_take_apart(x, tensors) for x in value))
    else:
        return value
    return _Node(type(value), tuple(named), tuple(_take_apart(x, tensors) for x in named.values()))


def _put_together(node: Any, tensors: list[Tensor]) -> Any:
    if not isinstance(node, _Node):
        return node
    kind, parts = node.kind, [_put_together(x, tensors) for x in node.parts]
    if kind is Tensor:
        if tensors[parts[0]].dim() != parts[1]:
            raise InputError(
                "a Consensus cannot gain or lose axes, as under vmap; take the tensors you need from it first"
            )
        return tensors[parts[0]]
    if kind is partial:
        return partial(parts[0], *parts[1], **parts[2])
    if kind is dict:
        return dict(zip(node.names, parts))
    if not is_dataclass(kind):
        return kind(*parts) if hasattr(kind, "_fields") else kind(parts)
    value = object.__new__(kind)
    vars(value).update(zip(node.names, parts))
    return value


def _flatten(container: "Container") -> tuple[list[Tensor], _Node]:
    if "_stand_ins" in vars(container):
        return vars(container)["_stand_ins"]
    tensors: dict[int, tuple[int, Tensor]] = {}
    layout = _take_apart(vars(container), tensors)
    return [tensor for _, tensor in tensors.values()], layout


def _unflatten(kind: type["Container"], leaves: Any, layout: _Node) -> "Container":
    """Tools also put shapes or numbers in the tensors' places, and expect to get them back."""
    leaves, container = list(leaves), kind()
    usable = all(isinstance(x, Tensor) for x in leaves)
    vars(container).update(_put_together(layout, leaves) if usable else {"_stand_ins": (leaves, layout)})
    return container


def _flatten_with_keys(container: "Container") -> tuple[list[tuple[Any, Tensor]], _Node]:
    tensors, layout = _flatten(container)
    return [(SequenceKey(k), tensor) for k, tensor in enumerate(tensors)], layout


class _Contents:
    """The one field of a `Container`: its tensors, and a function that makes its attributes of them."""

    def __get__(self, container: Any, owner: type) -> Any:
        if container is None:
            return None
        tensors, layout = _flatten(container)
        return tensors, partial(_put_together, layout)

    def __set__(self, container: Any, contents: Any) -> None:
        if contents is not None:
            tensors, put_together = contents
            vars(container).update(put_together(tensors))


@dataclass(repr=False, eq=False)
class Container:
    """It is a dataclass, as DDP and FSDP search those, and each subclass is a pytree node."""

    _contents: _Contents = _Contents()

    def __init_subclass__(cls) -> None:
        register_pytree_node(cls, _flatten, partial(_unflatten, cls), flatten_with_keys_fn=_flatten_with_keys)

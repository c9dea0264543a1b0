"""Writing CSV and TSV."""

import re

import numpy as np

from ...files.convert import encode, to_angles, to_quaternions
from ...output import Output
from .cells import FORMULA

_DELIMITERS = {"csv": ",", "tsv": "\t"}


def _written(value: float | str, delimiter: str) -> str:
    if not isinstance(value, str):
        return repr(value)
    text = f"'{value}" if FORMULA.match(value) else value
    plain = text == text.strip() and not re.search(f'[{delimiter},;"#\r\n]', text)
    return text if plain else '"' + text.replace('"', '""') + '"'


def _dump(ids: dict[str, list[int]], rot: np.ndarray, extras: dict[str, list], kind: str) -> bytes:
    """A table of id columns, the rotation, and further columns of numbers or names."""
    delimiter = _DELIMITERS[kind]
    if rot.shape[1] == 2:
        turns = {"angle_rad": to_angles(rot)[:, 0]}
    else:
        turns = dict(zip(("qw", "qx", "qy", "qz"), np.roll(to_quaternions(rot), 1, 1).T + 0.0))
    table = ids | {name: values.tolist() for name, values in turns.items()} | extras
    rows = (delimiter.join([_written(value, delimiter) for value in row]) for row in zip(*table.values()))
    return encode([delimiter.join(table), *rows])


def write_poses(output: Output) -> bytes:
    solution, ids = output.solution, {"id": output.ids.tolist()}
    if solution is None:
        return _dump(ids, output.poses.rot, {}, output.kind)
    columns: dict[str, list] = {
        "component": solution.component.tolist(),
        "doubtful": solution.node_doubtful.long().tolist(),
    }
    if output.sigma is not None:
        columns["sigma_deg"] = output.sigma.rad2deg().tolist()
    if output.positions:
        columns |= dict(zip("xyz", solution.poses[:, :-1, -1].T.tolist()))
    if names := output.names:
        columns["name"] = names
    return _dump(ids, solution.rotations.detach().cpu().double().numpy(), columns, output.kind)


def write_graph(output: Output) -> bytes:
    document = output.document
    numbers = {"kappa": document.kappa, "weight": document.weight}
    if document.translation is not None:
        numbers |= dict(zip(("tx", "ty", "tz"), document.translation.T))
    columns = {name: values.tolist() for name, values in numbers.items() if values is not None}
    if document.names:
        columns |= {f"name_{end}": [document.names[node] for node in ids] for end, ids in zip("ij", document.ends)}
    return _dump(dict(zip("ij", document.ends)), document.rot, columns, output.kind)

"""Every path on one device beside the CPU, in one table that can be sent back. A path that fails gets its error."""

import platform
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

import torch_misync
from torch_misync import MultiIrrepSync, solve
from torch_misync.nn import DenseMultiIrrepSync

from .common import dense, race, small_world, table
from .poses import laps
from .static import arrays

Run = Callable[[Data], Tensor]


class Path(NamedTuple):
    name: str
    data: Data
    build: Callable[[Data], Run]  # From the data on a device.
    slope: str | None = "edge_rot"  # The input whose gradient is timed and compared too.


def _with_directions(data: Data) -> Data:
    place, (i, j) = torch.randn(data.num_nodes, 3).to(data.truth), data.edge_index
    offset = (data.truth[i].mT @ (place[j] - place[i])[..., None])[..., 0]
    return data.update({"edge_direction": offset + 0.02 * torch.randn_like(offset)})


def _solver(result: str, _: Data) -> Run:
    return lambda data: getattr(solve(data), result)


def _sparse(result: str, options: dict, _: Data) -> Run:
    layer = MultiIrrepSync(3, **options)
    return lambda data: getattr(layer.consensus(data), result)


def _static(form: str, example: Data) -> Run:
    layer = DenseMultiIrrepSync(3, static=True, refine=form != "plain").to(example.rot.device)
    if form == "poses":
        return lambda data: layer.consensus(data.rot, data.weight, edge_translation=data.rot[..., 0]).poses
    call: Callable[..., Tensor] = torch.compile(layer, fullgraph=True) if form == "compiled" else layer
    if form == "exported":
        call = torch.export.export(layer, (example.rot, example.weight)).module()
    return lambda data: call(data.rot, data.weight)


def _paths(seed: int) -> Iterator[Path]:
    torch.manual_seed(seed)
    graphs, windows = [dense(16, 1, 0.2, 32 * seed + k) for k in range(32)], laps(400, seed)
    batch = Batch.from_data_list(graphs).apply(torch.Tensor.float, "edge_rot")
    yield Path("solve, 32 × 16 views", batch, partial(_solver, "rotations"), None)
    yield Path("solve, 100,000 edges", small_world(10_000, 20, 0.2, seed), partial(_solver, "rotations"), None)
    yield Path("solve, windows", windows, partial(_solver, "poses"), None)
    yield Path("solve, directions", _with_directions(dense(100, 0.3, 0.2, seed)), partial(_solver, "poses"), None)
    for name in ("auto", "eigh", "iterative"):
        yield Path(f"layer, {name}", batch, partial(_sparse, "edge_rot", {"eigensolver": name}))
    yield Path("layer, refined", batch, partial(_sparse, "edge_rot", {"refine": True}))
    yield Path("layer, windows", windows, partial(_sparse, "poses", {"refine": True}), "pose_matrix")
    scenes = Data(**dict(zip(("rot", "weight"), arrays(graphs, "cpu"))))
    for form in ("plain", "refined", "poses", "exported", "compiled"):
        yield Path(f"static, {form}", scenes, partial(_static, form), "rot")


def _measure(path: Path, device: str) -> tuple[float, list[Tensor]]:
    """The median seconds, and the result with its gradient."""
    data = path.data.clone().to(device)
    run = path.build(data)

    def step() -> list[Tensor]:
        if path.slope is None:
            return [run(data)]
        given = data[path.slope].requires_grad_()
        found = run(data)
        return [found, *torch.autograd.grad(found.sin().sum(), given)]

    return race(step)[0], [x.detach().cpu() for x in step()]


def _row(path: Path, device: str) -> list[str]:
    try:
        (on_cpu, wanted), (took, found) = _measure(path, "cpu"), _measure(path, device)
    except Exception as error:
        return [path.name, "", "", f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"]
    gaps = (float((a - b).nan_to_num().norm() / b.nan_to_num().norm()) for a, b in zip(found, wanted))
    return [path.name, f"{1000 * on_cpu:.0f} ms", f"{1000 * took:.0f} ms", " / ".join(f"{x:.0e}" for x in gaps)]


def run(args: Namespace) -> None:
    name = torch.cuda.get_device_name(args.device) if torch.device(args.device).type == "cuda" else args.device
    versions = f"torch_misync {torch_misync.__version__}, torch {torch.__version__}, {platform.platform()}"
    header = ["path", "CPU", name, "relative difference: result / gradient"]
    table(versions, header, (_row(path, args.device) for path in _paths(args.seed) if args.only in path.name))

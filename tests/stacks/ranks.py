"""Two processes train a head that returns a `Consensus`. Run it as `python tests/stacks/ranks.py FILE`."""

import sys
from datetime import timedelta
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import torch
from heads import head, views
from helpers import close
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

FIND_UNUSED, STATIC_GRAPH = (
    partial(DistributedDataParallel, **{x: True}) for x in ("find_unused_parameters", "static_graph")
)


def sharded(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


# Whether to refine, what the loss reads, and the wrappers. A static graph needs a loss that reaches every parameter.
CASES = [
    (True, ["positions"], [FIND_UNUSED]),
    (True, ["edge_rot"], [FIND_UNUSED]),
    (True, ["positions", "edge_confidence"], [FIND_UNUSED, STATIC_GRAPH, sharded]),
    (False, ["rotations"], [FIND_UNUSED, STATIC_GRAPH, sharded]),
]


def gradients(model, reads, seeds):
    """Of the mean loss over the scenes of these `seeds`. The loss `reads` results only after the model has returned."""
    model.zero_grad()
    for seed in seeds:
        found = model(*views(4, 1, seed))
        (sum(getattr(found, name).sin().sum() for name in reads) / len(seeds)).backward()
    slopes = [torch.zeros_like(x) if x.grad is None else x.grad for x in model.parameters()]
    return [x.full_tensor() if hasattr(x, "full_tensor") else x.clone() for x in slopes]


def train(rank, file):
    torch.set_num_threads(1)
    store, patience = torch.distributed.FileStore(file, 2), timedelta(seconds=60)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=patience)
    for static in (True, False):
        for refine, read, wrappers in CASES:
            wanted = [gradients(head(static, refine), read, (step, step + 5)) for step in range(3)]
            for wrap in wrappers:
                model = wrap(head(static, refine))
                close([gradients(model, read, [step + 5 * rank]) for step in range(3)], wanted, 1e-4)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(train, (sys.argv[1],), 2, start_method="fork")

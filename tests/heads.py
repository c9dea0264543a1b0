"""A small pose head around each form of the layer, and its input."""

import networkx as nx
import torch
from helpers import offsets, problem, rng

from torch_misync.nn import DenseMultiIrrepSync


class Head(torch.nn.Module):
    """Its `shift` reaches the positions alone, which are computed only when they are read."""

    def __init__(self, static=True, refine=True, read=None):
        super().__init__()
        self.turn, self.shift, self.read = torch.nn.Linear(9, 10), torch.nn.Linear(3, 3), read
        self.sync = DenseMultiIrrepSync(2, static=static, refine=refine, project=True, learn_orders=True)

    def forward(self, rot, translation):
        change, logit = self.turn(rot.flatten(3)).split([9, 1], -1)
        places = {"edge_translation": translation + 0.01 * self.shift(translation)} if self.sync.refine else {}
        found = self.sync.consensus(rot + 0.01 * change.unflatten(-1, (3, 3)), logit[..., 0].sigmoid(), **places)
        return found if self.read is None else getattr(found, self.read)


def head(*args, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Head(*args, **options)


def views(count=5, scenes=2, seed=0):
    """Rotations (B, N, N, 3, 3) and translations (B, N, N, 3) for all ordered pairs, in float32."""
    rot, translation = torch.eye(3).repeat(scenes, count, count, 1, 1), torch.zeros(scenes, count, count, 3)
    for k in range(scenes):
        data, place = problem(nx.complete_graph(count), seed=seed + k), torch.randn(count, 3, generator=rng(seed + k))
        index = torch.cat([data.edge_index, data.edge_index.flip(0)], 1)
        rot[k, *index] = torch.cat([data.edge_rot, data.edge_rot.mT]).float()
        translation[k, *index] = offsets(data.truth, place.double(), index).float()
    return rot, translation

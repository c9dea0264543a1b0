"""Train a dense multi-view head from random weights, through the layer, on node rotations alone.

Each camera sees three landmarks' directions in its own frame, with noise. A small network looks at every pair
of views and predicts nine raw numbers and a weight. Scenes have four to six views, padded under a mask.
"""

import roma
import torch
from torch import Tensor

from torch_misync.nn import DenseMultiIrrepSync

VIEWS = 6


def scenes(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """What the cameras see (B, N, 3, 3), which of them exist (B, N), and their rotations from the first one."""
    cameras, landmarks = roma.random_rotmat((count, VIEWS)), roma.random_rotmat((count, 1))
    seen = cameras.mT @ landmarks + 0.05 * torch.randn(count, VIEWS, 3, 3)
    return seen, torch.arange(VIEWS) < torch.randint(4, VIEWS + 1, (count, 1)), cameras[:, :1].mT @ cameras


class MultiView(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = torch.nn.Linear(81, 9 + 1)
        self.sync = DenseMultiIrrepSync(lmax=2, project=True)

    def forward(self, seen: Tensor, mask: Tensor) -> Tensor:
        pairs = torch.einsum("bix,bjy->bijxy", seen.flatten(2), seen.flatten(2)).flatten(3)
        raw, score = self.head(pairs).split([9, 1], -1)
        return self.sync.consensus(raw.unflatten(-1, (3, 3)), score[..., 0].sigmoid(), mask).rotations


def main(steps: int = 250) -> list[float]:
    torch.manual_seed(0)
    model, errors = MultiView(), []
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        seen, mask, truth = scenes(16)
        found, wanted = model(seen, mask)[:, 1:][mask[:, 1:]], truth[:, 1:][mask[:, 1:]]
        optimizer.zero_grad()
        (found - wanted).square().sum((1, 2)).mean().backward()
        # While the predictions are noise the gaps are narrow, and a few scenes give very large gradients.
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        errors.append(float(roma.rotmat_geodesic_distance(found.detach(), wanted).rad2deg().mean()))
    print(f"mean node error: {errors[0]:.1f}° at first, {errors[-1]:.1f}° after {steps} steps")
    return errors


if __name__ == "__main__":
    main()

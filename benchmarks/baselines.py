"""The paper's two simple baselines, in NumPy and SciPy, apart from the package's own code."""

import networkx as nx
import numpy as np
import roma
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import eigsh
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch_geometric.data import Data


def spatial(rot: Tensor) -> np.ndarray:
    """Planar rotations as turns about z."""
    count, dim, _ = rot.shape
    matrices = np.tile(np.eye(3), (count, 1, 1))
    matrices[:, :dim, :dim] = rot.numpy()
    return matrices


def spectral(data: Data) -> Tensor:
    """The lowest eigenvectors of the connection Laplacian, rounded to rotations (Doherty, Rosen and Leonard)."""
    nodes, (edges, dim, _) = data.num_nodes, data.edge_rot.shape
    root = np.sqrt(data.edge_kappa.numpy() if "edge_kappa" in data else np.ones(edges))[:, None, None]
    shape, rows = (edges * dim, nodes * dim), np.arange(edges + 1)
    tails = sp.bsr_array((root * np.eye(dim), data.edge_index[0].numpy(), rows), shape=shape)
    heads = sp.bsr_array((root * data.edge_rot.double().numpy(), data.edge_index[1].numpy(), rows), shape=shape)
    laplacian = ((tails - heads).T @ (tails - heads)).tocsc()
    if nodes <= 500:
        vectors = np.linalg.eigh(laplacian.toarray())[1][:, :dim]
    else:
        values, vectors = eigsh(laplacian, dim + 2, sigma=-1e-9 * root.max() ** 2, v0=np.ones(nodes * dim))
        vectors = vectors[:, values.argsort()[:dim]]
    blocks = torch.from_numpy(vectors.reshape(nodes, dim, dim) * nodes**0.5)
    if (blocks.det() < 0).sum() > nodes / 2:
        blocks[:, :, 0] *= -1
    return roma.special_procrustes(blocks).mT.contiguous()


def weiszfeld(data: Data, sweeps: int = 200) -> Tensor:
    """L1 averaging (Hartley, Aftab and Trumpf): each node in turn steps to the median of its neighbours' predictions.

    It starts from the spectral estimate. Nodes that share no edge take their turn together.
    """
    dim, index = data.edge_rot.shape[1], data.edge_index.numpy()
    measured = Rotation.from_matrix(spatial(data.edge_rot))
    start = spectral(data)
    quaternions = Rotation.from_matrix(spatial(start)).as_quat()
    source, target = np.hstack([index, index[::-1]])
    steps = Rotation.concatenate([measured, measured.inv()])
    colour = nx.greedy_color(nx.Graph(index.T.tolist()))
    colours = np.array([colour[node] for node in target])
    turns = [np.flatnonzero(colours == c) for c in np.unique(colours)]
    for _ in range(sweeps):
        for arcs in turns:
            nodes, owner = np.unique(target[arcs], return_inverse=True)
            here = Rotation.from_quat(quaternions[nodes])
            pull = (Rotation.from_quat(quaternions[source[arcs]]) * steps[arcs] * here[owner].inv()).as_rotvec()
            weight = 1 / np.linalg.norm(pull, axis=1).clip(1e-4)
            step = (
                np.stack([np.bincount(owner, weight * axis) for axis in pull.T], 1)
                / np.bincount(owner, weight)[:, None]
            )
            quaternions[nodes] = (Rotation.from_rotvec(step) * here).as_quat()
    return torch.from_numpy(Rotation.from_quat(quaternions).as_matrix()[:, :dim, :dim].copy())

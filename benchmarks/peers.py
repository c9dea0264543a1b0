"""Other people's averagers, each as a function from `Data` to rotations."""

import time

import gtsam
import networkx as nx
import numpy as np
import pycolmap
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch_geometric.data import Data

from .baselines import spatial, spectral

pycolmap.logging.minloglevel = 2


def _planar_again(rotations: np.ndarray, data: Data) -> Tensor:
    """Planar problems are given to the peers as turns about z."""
    if data.edge_rot.shape[1] == 3:
        return torch.from_numpy(rotations)
    about_z = Rotation.from_matrix(rotations[0].T @ rotations).as_euler("zyx")[:, :1]
    return torch.from_numpy(Rotation.from_euler("z", about_z).as_matrix()[:, :2, :2].copy())


def _edges(data: Data, sigma: float) -> list[tuple[int, int, gtsam.Rot3, gtsam.noiseModel.Base]]:
    """With isotropic noise: `sigma` on a typical edge, and the others in proportion to `edge_kappa`."""
    kappa = data.edge_kappa.numpy() if "edge_kappa" in data else np.ones(data.num_edges)
    models = [gtsam.noiseModel.Isotropic.Sigma(3, s) for s in sigma * np.sqrt(np.median(kappa) / kappa)]
    rots = map(gtsam.Rot3, Rotation.from_matrix(spatial(data.edge_rot)).as_matrix())
    return list(zip(data.edge_index[0].tolist(), data.edge_index[1].tolist(), rots, models))


def _values(rotations: Tensor) -> gtsam.Values:
    values = gtsam.Values()
    for node, rot in enumerate(spatial(rotations)):
        values.insert(node, gtsam.Rot3(rot))
    return values


def _rotations(values: gtsam.Values, data: Data) -> Tensor:
    return _planar_again(np.array([values.atRot3(node).matrix() for node in range(data.num_nodes)]), data)


def _shonan_problem(data: Data, certify: bool = True) -> gtsam.ShonanAveraging3:
    steps = gtsam.LevenbergMarquardtParams.CeresDefaults()
    if certify:
        steps.setRelativeErrorTol(1e-9)
    parameters = gtsam.ShonanAveragingParameters3(steps)
    parameters.setCertifyOptimality(certify)
    return gtsam.ShonanAveraging3([gtsam.BinaryMeasurementRot3(*edge) for edge in _edges(data, 1)], parameters)


def shonan(data: Data, certify: bool = True) -> Tensor:
    """GTSAM's Shonan averaging from the spectral estimate, raising the rank up to 10 until it is certified.

    Among wrong edges that takes minutes or fails, so without `certify` it returns its optimum at rank 3.
    """
    return _rotations(_shonan_problem(data, certify).run(_values(spectral(data)), 3, 10 if certify else 3)[0], data)


def shonan_certifies(data: Data, rotations: Tensor) -> bool:
    lifted = gtsam.Values()
    for node, rot in enumerate(spatial(rotations)):
        lifted.insert(node, gtsam.SOn.FromMatrix(rot))
    return bool(_shonan_problem(data).checkOptimality(lifted))


def gnc(data: Data, sigma: float) -> Tensor:
    """GTSAM's graduated non-convexity with its truncated loss, from the spectral estimate, told the true noise."""
    start, factors = _values(spectral(data)), gtsam.NonlinearFactorGraph()
    factors.add(gtsam.PriorFactorRot3(0, start.atRot3(0), gtsam.noiseModel.Isotropic.Sigma(3, sigma)))
    for edge in _edges(data, sigma):
        factors.add(gtsam.BetweenFactorRot3(*edge))
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers([0])
    return _rotations(gtsam.GncLMOptimizer(factors, start, parameters).optimize(), data)


def gnc_on_poses(data: Data, start: gtsam.Values, sigmas: tuple[float, float, float]) -> tuple[np.ndarray, Tensor]:
    """GNC on planar poses, with the edges between consecutive nodes known to be right: positions, and kept edges."""
    parameters = gtsam.GncLMParams()
    odometry = (data.edge_index.diff(dim=0)[0].abs() == 1).nonzero()[:, 0].tolist()
    parameters.setKnownInliers([*odometry, data.num_edges])
    optimizer = gtsam.GncLMOptimizer(pose_factors(data, start, sigmas), start, parameters)
    positions = gtsam.utilities.extractPose2(optimizer.optimize())[:, :2]
    return positions, torch.from_numpy(optimizer.getWeights()[:-1] > 0.5)


def planar_pose(rot: Tensor, position: Tensor) -> gtsam.Pose2:
    return gtsam.Pose2(float(rot[1, 0].atan2(rot[0, 0])), position.numpy())


def pose_factors(data: Data, start: gtsam.Values, sigmas: tuple[float, float, float]) -> gtsam.NonlinearFactorGraph:
    """One for each planar edge, and last a prior on the first node."""
    factors, noise = gtsam.NonlinearFactorGraph(), gtsam.noiseModel.Diagonal.Sigmas(sigmas)
    for (i, j), rot, translation in zip(data.edge_index.T.tolist(), data.edge_rot, data.edge_translation):
        factors.add(gtsam.BetweenFactorPose2(i, j, planar_pose(rot, translation), noise))
    factors.add(gtsam.PriorFactorPose2(0, start.atPose2(0), noise))
    return factors


def _gravity_priors(data: Data, scene: pycolmap.Reconstruction) -> list[pycolmap.PosePrior]:
    gravity = data.node_gravity.numpy() if "node_gravity" in data else ()
    return [
        pycolmap.PosePrior(pose_prior_id=image, corr_data_id=scene.images[image].data_id, gravity=down)
        for image, down in enumerate(gravity, 1)
        if np.isfinite(down).all()
    ]


def colmap_timed(data: Data) -> tuple[Tensor, float]:
    """COLMAP's L1 and reweighted averaging with its defaults, and the seconds that its solver call took.

    Its filter on edges is off, since that would drop nodes. Nodes that it leaves unplaced get the identity.
    With `node_gravity` it is the gravity-aligned averaging.
    """
    scene, graph = pycolmap.Reconstruction(), pycolmap.PoseGraph()
    scene.add_camera_with_trivial_rig(pycolmap.Camera.create_from_model_name(1, "SIMPLE_PINHOLE", 1.0, 2, 2))
    for image in range(1, data.num_nodes + 1):
        scene.add_image_with_trivial_frame(pycolmap.Image(name=f"{image}", camera_id=1, image_id=image))
    backwards = Rotation.from_matrix(spatial(data.edge_rot)).inv().as_quat()
    for k, (i, j) in enumerate(data.edge_index.T.tolist()):
        edge = pycolmap.PoseGraphEdge()
        edge.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(backwards[k]), np.ones(3))
        edge.num_matches = 1 + int(data.edge_kappa[k]) if "edge_kappa" in data else 100  # Ranks its spanning tree.
        graph.add_edge(i + 1, j + 1, edge)
    priors = _gravity_priors(data, scene)
    options = pycolmap.RotationEstimatorOptions(max_rotation_error_deg=0, random_seed=0, use_gravity=bool(priors))
    began = time.perf_counter()
    succeeded = pycolmap.run_rotation_averaging(options, graph, scene, priors)
    seconds = time.perf_counter() - began
    if not succeeded:
        raise RuntimeError("COLMAP's rotation averaging failed")
    rotations = np.tile(np.eye(3), (data.num_nodes, 1, 1))
    for image in scene.reg_image_ids():
        rotations[image - 1] = scene.images[image].cam_from_world().rotation.inverse().matrix()
    return _planar_again(rotations, data), seconds


def colmap(data: Data) -> Tensor:
    return colmap_timed(data)[0]


def _spanning_tree_start(data: Data, rot: np.ndarray) -> np.ndarray:
    """Rotations chained along the forest of the most precise edges."""
    graph, rotations = nx.empty_graph(data.num_nodes), np.tile(np.eye(3), (data.num_nodes, 1, 1))
    kappa = data.edge_kappa.tolist() if "edge_kappa" in data else [1] * data.num_edges
    graph.add_edges_from((i, j, {"weight": kappa[k], "k": k}) for k, (i, j) in enumerate(data.edge_index.T.tolist()))
    for above, below in nx.dfs_edges(nx.maximum_spanning_tree(graph)):
        k = graph[above][below]["k"]
        rotations[below] = rotations[above] @ (rot[k] if data.edge_index[0, k] == above else rot[k].T)
    return rotations


def theia_timed(data: Data) -> tuple[Tensor, float]:
    """Theia's L1 and reweighted averaging with its defaults, and the seconds that its solver call took.

    It starts from a spanning tree, as in Theia's own pipeline, and gets the largest component.
    """
    from pytheia import sfm

    rot, pairs = spatial(data.edge_rot), {}
    main = max(nx.connected_components(nx.Graph(data.edge_index.T.tolist())), key=len)
    for (i, j), backwards in zip(data.edge_index.T.tolist(), Rotation.from_matrix(rot).inv().as_rotvec()):
        if i in main:
            pairs[min(i, j), max(i, j)] = info = sfm.TwoViewInfo()
            info.rotation_2 = backwards if i < j else -backwards
    vectors = Rotation.from_matrix(_spanning_tree_start(data, rot)).inv().as_rotvec()
    estimator = sfm.RobustRotationEstimator(sfm.RobustRotationEstimatorOptions())
    began = time.perf_counter()
    found = estimator.EstimateRotations(pairs, {node: vectors[node] for node in sorted(main)})
    seconds = time.perf_counter() - began
    vectors[list(found)] = list(found.values())
    return _planar_again(Rotation.from_rotvec(vectors).inv().as_matrix(), data), seconds

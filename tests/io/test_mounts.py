"""References and priors that are of the body which carries the camera."""

import json
import re

import numpy as np
import pytest
import torch
from helpers import changed, close, drive, jitter, turn_about, turns
from scipy.spatial.transform import Rotation

from torch_misync import InputError, read_graph, solve
from torch_misync.conventions.mount import Mount
from torch_misync.groups.poses import as_poses
from torch_misync.io import write_graph

WORLD = as_poses(turn_about((30, -50, 10)), torch.tensor([5.0, -2, 1]).double())


def camera_and_body(mount_deg, lever=(0.3, -0.1, 0.2), sway=0.4, world=WORLD, scale=1):
    """Writes the two trajectories, and gives the mount's matrix."""
    data, mount = drive(sway=sway), as_poses(turn_about(mount_deg), torch.tensor(lever).double())
    noisy = data.truth @ jitter(160, 0.1, 0)
    noisy[::17] = jitter(10, 60, 1)
    np.save("camera.npy", as_poses(noisy, scale * data.position))
    np.save("body.npy", world @ as_poses(data.truth, data.position) @ mount.inverse())
    return mount


def figures(misync, options=""):
    return json.loads(misync(f"evaluate camera.npy body.npy --json {options}").out)


@pytest.mark.parametrize("sway", [0, 0.4])
@pytest.mark.parametrize("mount", [(0, 4, 0), (69, 69, 69), (0, 170, 20)])
def test_a_mount_is_named_and_fitted(misync, mount, sway):
    camera_and_body(mount, sway=sway, scale=3)
    told = misync("evaluate camera.npy body.npy").err
    assert "--reference-mount fit" in told and "world-to-camera" not in told
    found = figures(misync, "--reference-mount fit")
    assert found["median_deg"] < 0.2 and found["position_rmse_scaled"] < 0.02
    assert found["mount_deg"] == pytest.approx(np.linalg.norm(mount), abs=0.5)
    assert f"mount of {found['mount_deg']:.1f} degrees" in told
    assert figures(misync, f"--reference-mount={found['mount']}")["mean_deg"] == pytest.approx(found["mean_deg"], 1e-3)


def test_a_given_mount_may_be_a_matrix_and_leaves_nothing_to_say(misync):
    mount = camera_and_body((10, 80, 0))
    told = misync(
        f"evaluate camera.npy body.npy --json --reference-mount={','.join(map(str, mount.flatten().tolist()))}"
    )
    assert not told.err and json.loads(told.out)["position_rmse"] < 1e-9


def test_a_lever_arm_alone_shows_in_the_bearings(misync):
    camera_and_body((0, 0, 0), lever=(2, 1, 0.5))
    assert "and a lever arm of 2.2" in misync("evaluate camera.npy body.npy").err


def test_in_one_world_inverting_both_is_a_mount_too(misync):
    camera_and_body((0, 0, 90), world=torch.eye(4).double())
    told = misync("evaluate camera.npy body.npy").err
    assert "mount of 90.0" in told and "inverting both files would fit as well" in told and "-convention" not in told
    camera_and_body((0, 0, 90), lever=(0, 0, 0), world=torch.eye(4).double())
    told = misync("evaluate camera.npy body.npy").err
    assert "mount of 90.0" in told and "--estimate-convention world-to-camera --reference-convention world" in told


@pytest.mark.parametrize("text", ["fitted", "1,2,3", "0,0,0,2", "1,0,0,0,1,0,0,0,-1", "0,0,0,nan"])
def test_what_is_no_mount_is_refused(text):
    with pytest.raises(InputError, match="give fit, qx,qy,qz,qw"):
        Mount.parse(text)


@pytest.mark.parametrize("degrees", [5, 90])
def test_priors_of_a_body(misync, degrees):
    data, mount = drive(), turn_about((0.6 * degrees, 0.8 * degrees, 0))
    camera = data.truth @ jitter(160, 0.3, 3)
    write_graph("graph.npz", data)
    np.save("body.npy", camera @ mount.T)
    assert "--priors-mount fit" in misync("solve graph.npz --priors body.npy").err
    with pytest.warns(UserWarning, match="a body with a mount of"):
        solve(changed(data, node_prior=camera @ mount.T))
    with pytest.warns(UserWarning, match="the priors' mount was fitted"):
        close(read_graph("graph.npz", priors="body.npy", priors_mount="fit").node_prior, camera, 0.05)
    numbers = ",".join(map(str, Rotation.from_matrix(mount.numpy()).as_quat()))
    assert "warning" not in misync(f"solve graph.npz --priors body.npy --priors-mount={numbers}").err
    assert "needs a file of priors" in misync("solve graph.npz --priors-mount fit", 1).err


def test_on_a_circle_no_lever_arm_is_made_up(misync):
    rot = turns(torch.arange(100) / 16)
    np.save("camera.npy", as_poses(rot @ jitter(100, 0.1, 0), 30 * rot[:, :, 0] + 0.01 * jitter(100, 90, 1)[:, 0]))
    np.save("body.npy", WORLD @ as_poses(rot @ turn_about((3, 0, 0)), 30 * rot[:, :, 0]))
    found = figures(misync, "--reference-mount fit")
    assert found["position_rmse"] < 0.02 and found["mount_deg"] == pytest.approx(3, abs=0.1)


def test_on_level_ground_a_mount_is_named_beside_the_conventions_that_fit_as_well(misync):
    write_graph("graph.npz", data := drive(sway=0))
    np.save("body.npy", data.truth @ turn_about((0, 20, 0)))
    assert re.search(r"mount of 20\.0 degrees, or as world-to-camera", misync("solve graph.npz --priors body.npy").err)

"""COLMAP's databases and models, checked with pycolmap."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
import pytest
import torch
from helpers import between, close

from torch_misync import read_graph, solve
from torch_misync.io.dataset import PreprocessedDataset


def synthesize(path, **options):
    pycolmap.set_random_seed(0)
    with pycolmap.Database.open(path) as database:
        return pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(**options), database)


def true_rotations(scene, data):
    return torch.tensor(np.array([scene.images[k].cam_from_world().rotation.matrix().T for k in data.node_id.tolist()]))


@pytest.mark.parametrize("stored", [True, False])
def test_a_database_gives_colmaps_poses_whether_it_stores_them_or_not(misync, stored):
    scene = synthesize("scene.db", two_view_geometry_has_relative_pose=stored, camera_has_prior_focal_length=True)
    before, data = Path("scene.db").read_bytes(), read_graph("scene.db")
    truth = true_rotations(scene, data)
    close(solve(data).rotations, truth[0].T @ truth, 1e-6)
    assert data.node_name == [scene.images[k].name for k in data.node_id.tolist()]
    misync("denoise scene.db -o clean.db")
    close(read_graph("clean.db").edge_rot, between(truth, data.edge_index), 1e-6)
    assert Path("scene.db").read_bytes() == before and not list(Path().glob("*.db-*"))


@pytest.mark.parametrize("write", ["write_text", "write_binary"])
def test_models_go_both_ways_by_name(misync, write):
    scene = synthesize("scene.db", two_view_geometry_has_relative_pose=True)
    Path("reference").mkdir()
    getattr(scene, write)("reference")
    misync("solve scene.db -o model --format colmap")
    model = pycolmap.Reconstruction("model")
    for key, image in model.images.items():
        assert (
            image.name == scene.images[key].name
            and image.camera.params.tolist() == scene.images[key].camera.params.tolist()
        )
    figures = json.loads(misync("evaluate model reference --json").out)
    assert (figures["nodes"], figures["matched_by"]) == (10, "name") and figures["max_deg"] < 1e-5
    assert "holds a model already" in misync("solve scene.db -o reference --format colmap", 1).err


def test_rigs_and_gravity(tmp_path):
    options = {"num_rigs": 1, "num_cameras_per_rig": 3, "sensor_from_rig_rotation_stddev": 40, "prior_gravity": True}
    scene = synthesize(tmp_path / "rig.db", two_view_geometry_has_relative_pose=True, **options)
    data = read_graph(tmp_path / "rig.db")
    camera = torch.tensor([scene.images[k].camera_id for k in data.node_id.tolist()])
    solution = solve(data.edge_subgraph(camera[data.edge_index[0]] == camera[data.edge_index[1]]))
    truth = true_rotations(scene, data)
    assert not solution.component.any()
    close(solution.rotations[0].T @ solution.rotations, truth[0].T @ truth, 1e-6)
    close(-solution.rotations[:, 2], truth[:, 1], 1e-6)  # COLMAP's world has down at +y.


@pytest.fixture
def killed(misync):
    """in/scene.db as a killed run leaves it: 15 pairs in the file, and the other 30 only in its log."""
    synthesize("whole.db", two_view_geometry_has_relative_pose=True)
    with closing(sqlite3.connect("whole.db", isolation_level=None)) as connection:
        connection.executescript(
            """PRAGMA journal_mode=WAL;
            CREATE TEMP TABLE later AS SELECT * FROM two_view_geometries LIMIT 30;
            DELETE FROM two_view_geometries WHERE pair_id IN (SELECT pair_id FROM later);
            PRAGMA wal_checkpoint(TRUNCATE);
            INSERT INTO two_view_geometries SELECT * FROM later;"""
        )
        Path("in").mkdir()
        for suffix in ("", "-wal"):
            shutil.copyfile(f"whole.db{suffix}", f"in/scene.db{suffix}")


def test_the_log_of_a_killed_run_is_read(killed, misync):
    Path("link.db").symlink_to("in/scene.db")
    shutil.copyfile("in/scene.db", "bare.db")
    assert [read_graph(name).num_edges for name in ("bare.db", "in/scene.db", "link.db")] == [15, 45, 45]
    misync("preprocess in out --workers 1")
    assert [data.num_edges for data in PreprocessedDataset("out")] == [45]


def test_a_database_is_never_replaced_under_its_log(killed, misync):
    before = [path.read_bytes() for path in sorted(Path("in").iterdir())]
    assert "scene.db-wal is beside it" in misync("denoise in/scene.db -o in/scene.db --force", 1).err
    assert [path.read_bytes() for path in sorted(Path("in").iterdir())] == before
    with closing(sqlite3.connect("whole.db")) as live:
        live.execute("SELECT * FROM images").fetchall()
        misync("denoise whole.db -o whole.db --force", 1)
    misync("denoise whole.db -o whole.db --force")


def test_colmap_triangulates_our_model_with_its_own_rigs(misync):
    scene = synthesize("rigs.db", num_cameras_per_rig=2, two_view_geometry_has_relative_pose=True)
    assert json.loads(misync("info rigs.db --json").out)["components"] == 1
    misync("solve rigs.db -o model --format colmap")
    model = pycolmap.Reconstruction("model")
    assert (model.num_rigs(), model.num_frames()) == (scene.num_rigs(), scene.num_frames()) == (2, 10)
    data = read_graph("rigs.db")
    close(between(true_rotations(model, data), data.edge_index), data.edge_rot, 1e-6)
    assert pycolmap.triangulate_points(model, "rigs.db", ".", "model").num_images() == 20


def execute(path, script, *parameters):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(script, parameters).fetchall()


EYE, ZEROS = np.eye(3).tobytes(), bytes(72)


@pytest.mark.parametrize(
    ("change", "values"),
    [
        ("E = ?, F = ?, H = ?", [EYE] * 3),
        ("E = ?, F = ?, H = ?", [ZEROS] * 3),
        ("E = NULL, F = NULL, H = NULL", []),
        ("E = ?, H = ?", [EYE] * 2),
        ("E = NULL, F = NULL, H = NULL, config = 0", []),
    ],
    ids=["identities", "zeros", "null", "only F", "undefined"],
)
def test_poses_come_from_the_matches_where_a_script_left_placeholders(misync, change, values):
    scene = synthesize("scene.db", num_frames_per_rig=3, camera_has_prior_focal_length=True)
    execute("scene.db", f"UPDATE two_view_geometries SET {change}", *values)
    with pytest.warns(UserWarning, match="15 image pairs have placeholders"):
        data = read_graph("scene.db")
    close(data.edge_rot, between(true_rotations(scene, data), data.edge_index), 1e-4)
    execute("scene.db", "DELETE FROM keypoints")
    assert "nor the keypoints" in misync("solve scene.db", 1).err


def schema(path):
    return execute(path, "SELECT sql FROM sqlite_master"), execute(path, "PRAGMA user_version")


@pytest.fixture
def old_scene(misync):
    """old.db, with the tables of COLMAP 3."""
    scene = synthesize("old.db", camera_has_prior_focal_length=True)
    for table in ("rig_sensors", "frame_data", "frames", "rigs", "pose_priors"):
        execute("old.db", f"DROP TABLE {table}")
    execute("old.db", "PRAGMA user_version = 3900")
    return scene


@pytest.mark.parametrize("option", ["", "--drop-outliers"])
def test_denoise_keeps_the_schema(misync, old_scene, option):
    wrong = np.array([0.5, 0.5, 0.5, 0.5]).tobytes(), np.ones(3).tobytes()
    execute("old.db", "UPDATE two_view_geometries SET qvec = ?, tvec = ? WHERE pair_id = 2147483649", *wrong)
    misync(f"denoise old.db -o clean.db {option}")
    data = read_graph("clean.db")
    assert schema("clean.db") == schema("old.db") and data.num_edges == (44 if option else 45)
    close(data.edge_rot, between(true_rotations(old_scene, data), data.edge_index), 1e-5)


def test_a_schema_without_poses_gets_their_columns(misync, old_scene):
    for column in ("qvec", "tvec"):
        execute("old.db", f"ALTER TABLE two_view_geometries DROP COLUMN {column}")
    assert "the column qvec is added" in misync("denoise old.db -o clean.db").err
    assert execute("clean.db", "SELECT DISTINCT length(qvec), length(tvec) FROM two_view_geometries") == [(32, 24)]


def test_names_in_a_code_page(misync, old_scene):
    execute("old.db", "UPDATE images SET name = CAST(? AS TEXT) WHERE image_id = 1", "Tür.jpg".encode("cp1252"))
    out, err = misync("solve old.db")
    assert ",Tür.jpg\n" in out and "Windows-1252" in err

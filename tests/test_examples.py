import runpy

from helpers import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]()


def test_the_demo_cleans_its_graph():
    errors = run("demo.py")
    assert max(errors["after solve"], errors["after the refined layer"]) < errors["after the plain layer"]
    assert errors["after the plain layer"] < errors["as measured"] / 10


def test_a_network_before_the_layer_learns():
    losses = run("train_through.py")
    assert losses[-1] < losses[0] / 2


def test_a_dense_head_learns_node_rotations_from_random_weights():
    errors = run("multi_view.py")
    assert errors[0] > 90 and errors[-1] < 10


def test_both_solutions_map_markers_better_than_one():
    wrong = run("markers.py")
    assert wrong["both solutions"] < 0.5 * wrong["the better solution"]


def test_windows_merge_into_one_point_cloud():
    assert run("merge_windows.py") < 0.1

import runpy

from helpers import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]()


def test_the_demo_cleans_its_graph():
    errors = run("demo.py")
    assert errors["after solve"] < errors["after MultiIrrepSync"] < errors["as measured"] / 10


def test_a_network_before_the_layer_learns():
    losses = run("train_through.py")
    assert losses[-1] < losses[0] / 2

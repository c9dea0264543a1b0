import csv
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, changed, close, problem, scan, uniform
from lightning.pytorch import Callback

from torch_misync import MultiIrrepSync
from torch_misync.analysis import node_errors
from torch_misync.io import write_graph
from torch_misync.learned.network import EdgeTrustNet
from training.__main__ import main
from training.pose import PoseEstimator
from training.trust import EdgeTrust
from training.views import Views

CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def arguments(config, folder, *more):
    sizes = ["--data.train_size=4", "--data.eval_size=2", "--data.batch_size=2", "--trainer.max_epochs=1"]
    quiet = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu", "--trainer.log_every_n_steps=1"]
    return ["fit", f"--config={config}", f"--trainer.default_root_dir={folder}", *sizes, *quiet, *more]


@pytest.fixture(autouse=True)
def no_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["training"])


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_config_trains_logs_and_resumes(tmp_path, config):
    first = main(arguments(config, tmp_path))
    (last,) = tmp_path.rglob("last.ckpt")
    assert torch.load(last, weights_only=True)["format_version"] == 1
    with next(tmp_path.rglob("metrics.csv")).open() as log:
        assert any(row["val/error_deg"] for row in csv.DictReader(log))
    resumed = main(arguments(config, tmp_path, "--trainer.max_epochs=2", f"--ckpt_path={last}"))
    assert (first.trainer.global_step, resumed.trainer.global_step) == (2, 4)
    again = main(arguments(config, tmp_path / "again"))
    torch.testing.assert_close(again.model.state_dict(), first.model.state_dict())


class GetWorse(Callback):
    def on_validation_epoch_end(self, trainer, module):
        module.log("worse", float(trainer.current_epoch))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_resuming_after_a_worse_epoch_loses_nothing(tmp_path, config):
    (worse := tmp_path / "worse.yaml").write_text(re.sub(r"monitor: val/\w+", "monitor: worse", config.read_text()))
    more = f"--trainer.callbacks+={__name__}.GetWorse", "--data.train_size=2"
    first = main(arguments(worse, tmp_path, *more, "--trainer.max_epochs=3"))
    (best,), (last,) = tmp_path.rglob("best.ckpt"), tmp_path.rglob("last.ckpt")
    assert [torch.load(path, weights_only=True)["epoch"] for path in (best, last)] == [0, 2]
    resumed = main(arguments(worse, tmp_path, *more, "--trainer.max_epochs=3", f"--ckpt_path={last}"))
    torch.testing.assert_close(resumed.model.state_dict(), first.model.state_dict())


@pytest.mark.parametrize("recipe", ["trust", "pose"])
def test_a_released_config_resumes_its_checkpoint(tmp_path, recipe):
    folder = ROOT / "tests" / "stored" / "v1" / recipe
    run = main(
        arguments(folder / "config.yaml", tmp_path, "--trainer.max_epochs=2", f"--ckpt_path={folder / 'last.ckpt'}")
    )
    assert run.trainer.global_step == 3


def test_a_released_state_dict_loads():
    layer = MultiIrrepSync(3, learn_orders=True, learn_scale=True)
    layer.load_state_dict(torch.load(ROOT / "tests" / "stored" / "v1" / "layer.pt", weights_only=True))
    assert (layer.log_order_weight.tolist(), layer.log_scale.item()) == ([0.25, -0.5, 1], -1.5)


def test_scans_train_on_one_folder_and_test_on_the_others(tmp_path):
    for name, seed in (("train/a", 0), ("train/b", 1), ("other/c", 2)):
        (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        data = scan(seed)
        data.truth[3] = torch.nan
        write_graph(tmp_path / "data" / f"{name}.npz", data)
    folders = f"--data.root={tmp_path / 'data' / 'train'}", f"--data.test_root={tmp_path / 'data'}"
    trained = main(arguments(ROOT / "configs" / "scans.yaml", tmp_path, *folders)).model.network
    (last,) = tmp_path.rglob("last.ckpt")
    torch.testing.assert_close(EdgeTrustNet.load(last).state_dict(), trained.state_dict())
    tested = main(["test", *arguments(ROOT / "configs" / "scans.yaml", tmp_path, *folders, f"--ckpt_path={last}")[1:]])
    figures = tested.trainer.callback_metrics
    assert {name.split("/")[1] for name in figures} == {"other", "other_unordered"}
    assert figures["test/other/far_percent"] < 5


class ViewsWithoutTruth(Views):
    def sample(self, rng, nodes):
        return changed(super().sample(rng, nodes), truth=None)


@pytest.mark.parametrize("more", [[], ["--model.network=regression", "--model.teacher=turned"]])
def test_the_unlabelled_recipe_learns_the_same_from_data_without_any_truth(tmp_path, more):
    config = ROOT / "configs" / "unlabelled.yaml"
    (blind := tmp_path / "blind.yaml").write_text(
        config.read_text().replace("training.views.Views", f"{__name__}.ViewsWithoutTruth")
    )
    seeing = main(arguments(config, tmp_path, *more, "--data.train_truth=true"))
    trained = main(arguments(blind, tmp_path, *more))
    assert "truth" not in next(iter(trained.datamodule.val_dataloader()))
    torch.testing.assert_close(trained.model.state_dict(), seeing.model.state_dict())
    assert trained.model.network.unmatched != -2 and "val/turn_error_deg" in trained.trainer.callback_metrics


def test_scans_train_on_the_unflagged_answers_of_solve(tmp_path):
    data = scan(0)
    data.edge_weight = ((data.edge_index[1] < 39) | (data.edge_index[0] == 38)).double()  # The last node hangs on one.
    for name in "ab":
        write_graph(tmp_path / f"{name}.npz", changed(data, truth=None))
    run = main(arguments(ROOT / "configs" / "scans.yaml", tmp_path, f"--data.root={tmp_path}", "--data.labels=solve"))
    labels = run.datamodule.training[0].truth
    assert labels[39].isnan().all() and node_errors(labels[:39], data.truth[:39].float()).max() < 0.02


def test_a_mistyped_key_is_an_error(tmp_path, capsys):
    (path := tmp_path / "typo.yaml").write_text(CONFIGS[0].read_text().replace("batch_size", "bach_size"))
    with pytest.raises(SystemExit):
        main(["fit", f"--config={path}"])
    assert "bach_size" in capsys.readouterr().err


def test_trust_is_gauge_invariant_and_reads_edge_attr():
    data, model = changed(problem(outliers=0.2), edge_attr=torch.ones(90, 1)), EdgeTrust(attr_channels=1)
    left, right = uniform(30)[data.edge_index]
    moved = changed(data, edge_index=data.edge_index.flip(0), edge_rot=(left.mT @ data.edge_rot @ right).mT)
    close(model(moved), model(data), 1e-4)
    assert not torch.equal(model(changed(data, edge_attr=-data.edge_attr)), model(data))


def test_the_pose_network_is_equivariant():
    torch.manual_seed(0)
    data, model, frames = Views().sample(np.random.default_rng(0), 5), PoseEstimator(), uniform(5).float()
    left, right = frames[data.edge_index]
    close(model(changed(data, cloud=data.cloud @ frames)), left.mT @ model(data) @ right, 5e-3)


class SaveGradients(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradients = {name: parameter.grad for name, parameter in module.named_parameters()}
        torch.save(gradients, os.path.join(trainer.default_root_dir, f"{trainer.world_size}-{trainer.global_rank}.pt"))


def test_two_gloo_processes_have_one_processs_gradients(tmp_path):
    common = arguments(ROOT / "configs" / "trust.yaml", tmp_path, "--trainer.callbacks+=test_training.SaveGradients")
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    environment = os.environ | loopback | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    for more in (["--data.batch_size=4"], ["--trainer.devices=2", "--trainer.strategy=ddp"]):
        subprocess.run([sys.executable, "-m", "training", *common, *more], env=environment, check=True, timeout=240)
    alone = torch.load(tmp_path / "1-0.pt")
    largest = max(gradient.abs().max() for gradient in alone.values())
    assert largest > 1e-4
    for rank in range(2):
        close(torch.load(tmp_path / f"2-{rank}.pt"), alone, 0.01 * largest)

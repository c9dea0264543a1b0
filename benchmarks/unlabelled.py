"""The networks of configs/unlabelled.yaml under each teacher, trained on three seeds and scored on unseen scenes."""

import csv
import tempfile
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from statistics import mean
from typing import NamedTuple

from matplotlib.figure import Figure

from training.__main__ import main

from .common import table

_CONFIG = Path(__file__).parents[1] / "configs" / "unlabelled.yaml"
_DATA = {"usual": [], "noisy colours": ["--data.colour_noise=0.6"], "nearly symmetric": ["--data.marks=2"]}
_ROWS = [
    *(("usual", "registration", teacher) for teacher in ("truth", "consensus")),
    *(("usual", "regression", teacher) for teacher in ("truth", "consensus", "turned")),
    *((data, "registration", teacher) for data in list(_DATA)[1:] for teacher in ("truth", "consensus")),
]
_COLOURS = {"truth": "#999999", "consensus": "#4477aa", "turned": "#ee7733"}


class Run(NamedTuple):
    curve: list[tuple[int, float]]  # Steps, and the percentage of wrong views in validation.
    figures: Mapping[str, float]  # On the test set.


def _train(data: str, network: str, teacher: str, seed: int) -> Run:
    options: dict[str, object] = {
        "model.network": network,
        "model.teacher": teacher,
        "data.train_truth": teacher == "truth",
    }
    options |= {"seed_everything": seed, "data.seed": seed}
    options |= {"trainer.enable_progress_bar": False, "trainer.enable_model_summary": False}
    with tempfile.TemporaryDirectory() as folder:
        words = [f"--{name}={value}" for name, value in (options | {"trainer.default_root_dir": folder}).items()]
        done = main(["fit", f"--config={_CONFIG}", *words, *_DATA[data]])
        rows = csv.DictReader(next(Path(folder).rglob("metrics.csv")).read_text().splitlines())
        curve = [(int(x["step"]) + 1, float(x["val/wrong_percent"])) for x in rows if x["val/wrong_percent"]]
        return Run(curve, done.trainer.test(done.model, done.datamodule, verbose=False)[0])


def _draw(runs: dict[tuple[str, str, str], list[Run]], picture: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = dict(zip(("registration", "regression"), figure.subplots(1, 2, sharey=True)))
    for (data, network, teacher), seeds in runs.items():
        for one in seeds if data == "usual" else ():
            panels[network].plot(*zip(*one.curve), color=_COLOURS[teacher], label=f"teacher: {teacher}")
    for axes, title in zip(panels.values(), ("an equivariant network", "one that is not")):
        axes.set(title=title, xlabel="steps")
    panels["registration"].set_ylabel("views over 30° off (%)")
    lines = {line.get_label(): line for line in panels["regression"].lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)


def _cells(seeds: list[Run]) -> list[str]:
    wrong, turn = ([x.figures[f"test/{name}"] for x in seeds] for name in ("wrong_percent", "turn_error_deg"))
    return [", ".join(f"{x:.1f}%" for x in wrong), f"{mean(turn):.0f}°"]


def run(args: Namespace) -> None:
    rows = [row for row in _ROWS if args.only in " ".join(row)]
    runs = {row: [_train(*row, args.seed + k) for k in range(3)] for row in rows}
    header = ["data", "network", "teacher", "views over 30° off, by seed", "turn error"]
    table("Training without labels", header, ([*row, *_cells(seeds)] for row, seeds in runs.items()))
    if args.plot is not None:
        _draw(runs, args.plot)

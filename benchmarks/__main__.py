"""Print the tables in docs/benchmarks.md and docs/trust.md, as Markdown."""

import argparse
import os
from importlib import import_module
from pathlib import Path

_SUITES = {
    "speed": "the solver's time beside COLMAP and Theia, at each effort, and its calls",
    "layer": "the layer's cost; with --data, its accuracy beside the solvers",
    "static": "the static layer's accuracy, and its training step, also compiled",
    "device": "every path on --device beside the CPU: its time, and whether they agree",
    "scale": "graphs of up to a million edges",
    "paper": "the paper's experiments, beside the baselines; driven by --config",
    "held_out": "real pose graphs that no constant was tuned on, beside COLMAP; needs --data",
    "real": "public graphs, beside the peers; needs --data",
    "scans": "collections of real scans, beside COLMAP and Open3D; needs --data",
    "pairs": "a pose network's pairs along real routes, beside COLMAP; needs --data",
    "poses": "whole poses from windows and directions, beside chaining and GTSAM",
    "objects": "a real network's poses of symmetric objects; needs --data",
    "priors": "gravity beside COLMAP; with --data, false loop closures beside GTSAM",
    "ablation": "the solver without each of its stages",
    "trust": "inlier labels, coverage, the error bound and suggested edges",
    "learned": "trained edge-trust networks on real scans; needs --data and --checkpoint",
    "ambiguous": "trained pose networks on nearly symmetric shapes; needs --checkpoint",
    "unlabelled": "train pose networks with and without labels",
    "pictures": "draw docs/images",
}


def main(argv: list[str] | None = None) -> None:
    epilog = "\n".join(f"{name:12}{text}" for name, text in _SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=epilog, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=_SUITES)
    text = "the folder of public data (default: $MISYNC_DATA); rows that need it are skipped without"
    parser.add_argument("--data", type=Path, default=os.environ.get("MISYNC_DATA"), help=text)
    parser.add_argument("--device", default="cpu", help="for `device`, `speed`, `layer`, `static` and `scale`")
    parser.add_argument("--config", type=Path, default=Path("configs/benchmarks/paper.yaml"))
    parser.add_argument(
        "--only", default="", help="for `paper`, `device` and `unlabelled`: the rows whose name contains this"
    )
    parser.add_argument("--trials", type=int, help="for `paper`: in place of the number in the config")
    parser.add_argument("--plot", type=Path, help="for `paper`, `learned` and `unlabelled`: draw the curves here")
    parser.add_argument("--checkpoint", type=Path, nargs="+", help="for `learned` and `ambiguous`")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if args.suite in ("held_out", "real", "scans", "pairs", "objects", "learned") and args.data is None:
        parser.error(f"{args.suite} needs --data")
    if args.suite in ("learned", "ambiguous") and args.checkpoint is None:
        parser.error(f"{args.suite} needs --checkpoint")
    import_module(f".{args.suite}", __package__).run(args)


if __name__ == "__main__":
    main()

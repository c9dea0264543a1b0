"""The commands' arguments and help."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from ..conventions import CHOICES_TEXT, Convention
from ..errors import InputError
from ..io.registry import EDGE_TITLES, GRAPH_WRITERS, POSE_TITLES, POSE_WRITERS
from ..linalg.library import library

_LOSSES = ("cauchy", "geman_mcclure", "huber", "quadratic")


def _ranged(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        value = kind(text)
        if not low <= value <= high or value == math.inf:
            raise argparse.ArgumentTypeError(f"must be {f'at least {low}' if high == math.inf else f'{low} to {high}'}")
        return value

    convert.__name__ = kind.__name__
    return convert


def _input(parser: argparse.ArgumentParser, nargs: int | str = "+") -> None:
    text = f"the graph, which may be gzipped: {EDGE_TITLES}"
    text += "" if nargs == 1 else ". Several files make one graph, and several of poses are a window each"
    parser.add_argument("files", type=Path, nargs=nargs, metavar="FILE", help=text)
    text = "a table of nodes, by id or name, with measured rotations, gravity, rigs or times; may be repeated"
    group = _conventions(parser)
    group.add_argument("--priors", type=Path, action="append", default=[], metavar="FILE", help=text)
    _convention(group, "priors")
    _mount(group, "priors")


def _convention(parser: argparse._ActionsContainer, subject: str) -> None:
    def checked(words: str) -> str:
        try:
            Convention().changed(words)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return words

    text = f"how the {subject} file stores poses, if not as its format does; with commas, any of: {CHOICES_TEXT}"
    parser.add_argument(f"--{subject}-convention", type=checked, default="", metavar="WORDS", help=text)


def _mount(parser: argparse._ActionsContainer, subject: str) -> None:
    text = (
        f"the {subject} file has the poses of a body that carries the camera; `fit` finds the camera's pose in that "
        "body, or give it after a = as x,y,z,qx,qy,qz,qw or as a matrix by rows, such as EuRoC's T_BS"
    )
    parser.add_argument(f"--{subject}-mount", default="", metavar="MOUNT", help=text)


def _conventions(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    _limit(parser)
    group = parser.add_argument_group("how to read the input")
    group.add_argument("--anisotropic", action="store_true", help="weigh each axis as the information matrices state")
    text = "who wrote a 3-D g2o file: GTSAM's matrices lack g2o's factor for the quaternion (default: g2o)"
    group.add_argument("--information", choices=("g2o", "gtsam"), default="g2o", help=text)
    group.add_argument("--invert", action="store_true", help="the edges, or the poses in windows, were stored inverted")
    text = "only these edges were: loops, odometry, one of the files, or a g2o tag; may be repeated"
    group.add_argument("--invert-only", action="append", default=[], metavar="GROUP", help=text)
    return group


def _limit(parser: argparse.ArgumentParser) -> None:
    text = "refuse files that unpack to more than this (default: 1 GiB)"
    parser.add_argument("--max-bytes", type=_ranged(int, 1), default=1 << 30, metavar="N", help=text)


def _output(parser: argparse.ArgumentParser, text: str, required: bool = False) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="OUT", help=text)


def _force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="allow OUT to be the input file")


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the figures as one JSON object")


def _model(parser: argparse.ArgumentParser, method: str | None = None, layer: bool = False) -> None:
    if method:
        text = f"the full solver, or one pass of MultiIrrepSync (default: {method})"
        parser.add_argument("--method", choices=("solve", "layer"), default=method, help=text)
    text = "default: the solver fits a noise model (auto), the layer uses cauchy"
    parser.add_argument("--loss", choices=("auto", *_LOSSES), default="auto", help=text)
    parser.add_argument("--lmax", type=_ranged(int, 1), metavar="L", help="highest order (default: solver 8, layer 5)")
    text = "for the layer: rate the edges first, and polish the answer; far better on real graphs"
    if method or layer:
        parser.add_argument("--refine", action="store_true", help=text)
    text = "weigh the edges by a trained network: a checkpoint of configs/scans.yaml, or from EdgeTrustNet.save"
    parser.add_argument("--model", type=Path, metavar="FILE", help=text)
    text = "how long the solver searches on a hard graph (default: auto)"
    parser.add_argument("--effort", choices=("fast", "auto", "thorough"), default="auto", help=text)


def _noise(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"noise per axis of a typical right edge (default: {default})"
    parser.add_argument("--noise-deg", type=_ranged(float, 1e-6, 45), metavar="DEG", help=text)


def _solver(parser: argparse.ArgumentParser, method: str | None = None, layer: bool = False) -> None:
    _model(parser, method, layer)
    _noise(parser, "estimated")
    parser.add_argument("--trust-odometry", action="store_true", help="never reject edges between consecutive ids")
    text = "never reject the edge between these nodes, by id or name; of several, the last. May be repeated"
    parser.add_argument("--trust-edge", nargs=2, action="append", default=[], metavar=("I", "J"), help=text)


def _positions(parser: argparse.ArgumentParser, more: str = "") -> None:
    text = "also place the nodes by the directions in a COLMAP database, or a file of 1DSfM or GLOMAP"
    parser.add_argument("--positions", action="store_true", help=text + more)


def _trust(parser: argparse.ArgumentParser, subject: str) -> None:
    group = parser.add_argument_group("how far to trust it")
    group.add_argument("--uncertainty", action="store_true", help="each node's standard deviation")
    group.add_argument("--bound", action="store_true", help="a bound on the error of the spectral estimate")
    group.add_argument("--certify", action="store_true", help=f"test {subject} for global optimality")
    group.add_argument("--suggest", type=_ranged(int, 1), metavar="K", help="the K most useful edges to measure next")


def make_parser() -> argparse.ArgumentParser:
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="misync",
        description="Robust rotation averaging: absolute orientations from noisy and partly wrong relative ones.",
        epilog="example:\n  misync solve garage.g2o -o rotations.csv",
        formatter_class=style,
        allow_abbrev=False,
    )
    kernels = "in use" if library() else "not in use; reinstall with a C compiler to solve faster on the CPU"
    parser.add_argument("--version", action="version", version=f"misync {__version__} (compiled kernels {kernels})")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, example: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  misync {name} {example}"
        sub = commands.add_parser(
            name, help=text, description=text, epilog=epilog, formatter_class=style, allow_abbrev=False
        )
        sub.set_defaults(parser=sub)
        return sub

    sub = command("solve", "find each node's absolute rotation", "garage.g2o -o rotations.csv")
    _input(sub)
    _output(sub, "a file whose ending is one of the formats; .gz packs it (default: CSV on standard output)")
    text = "; ".join(f"{kind}: {x.title}{', in the folder OUT' * x.is_folder}" for kind, x in POSE_WRITERS.items())
    sub.add_argument("--format", choices=POSE_WRITERS, metavar="FORMAT", help=text)
    sub.add_argument("--drop-outliers", action="store_true", help="leave rejected edges out of a .g2o or .json file")
    _positions(sub, "; add x, y and z to a table")
    _force(sub)
    _json(sub)
    _solver(sub)
    _trust(sub, "the solution")

    sub = command("denoise", "clean a graph's edges, keeping its format", "garage.g2o -o clean.g2o --drop-outliers")
    _input(sub, 1)
    _output(sub, "the file to write; .gz packs it (default: standard output)")
    sub.add_argument(
        "--drop-outliers", action="store_true", help="remove rejected edges, and leave the others as they are"
    )
    _force(sub)
    _json(sub)
    _solver(sub, "solve")

    sub = command("info", "describe a graph without solving it", "garage.g2o --uncertainty --suggest 5")
    _input(sub)
    _json(sub)
    _noise(sub, "what the file states")
    _trust(sub, "the file's own vertices")

    sub = command("evaluate", "compare poses with a reference, by name or id", "rotations.csv truth.csv")
    text = f"absolute poses, or a graph with vertices: {POSE_TITLES}"
    sub.add_argument("estimate", type=Path, metavar="ESTIMATE", help=text)
    sub.add_argument("reference", type=Path, metavar="REFERENCE", help="likewise, or an .npz with `truth`")
    _convention(sub, "estimate")
    _convention(sub, "reference")
    _mount(sub, "reference")
    _limit(sub)
    _json(sub)

    sub = command("generate", "make a problem with a known answer", "-o graph.g2o --truth truth.csv --outliers 0.3")
    endings = ", ".join(f".{kind}" for kind, format in GRAPH_WRITERS.items() if kind in format.endings)
    _output(sub, f"a file that ends in one of {endings} (default: CSV on standard output)")
    sub.add_argument("--truth", type=Path, metavar="FILE", help="also write the true rotations; an .npz OUT has them")
    sub.add_argument("--graph", choices=("small-world", "random", "grid", "complete"), default="small-world")
    sub.add_argument("--nodes", type=_ranged(int, 2), default=100, help="default: 100")
    sub.add_argument("--degree", type=_ranged(int, 2), default=8, help="of small-world and random graphs (default: 8)")
    sub.add_argument("--dim", type=int, choices=(2, 3), default=3, help="default: 3")
    sub.add_argument(
        "--noise-deg", type=_ranged(float, 0, 180), default=2.0, metavar="DEG", help="per axis (default: 2)"
    )
    sub.add_argument("--outliers", type=_ranged(float, 0, 1), default=0.2, metavar="SHARE", help="default: 0.2")
    sub.add_argument("--seed", type=_ranged(int, 0, 2**32 - 1), default=0, help="default: 0")

    sub = command("plot", "draw a graph, its residuals, a loss or a consensus", "garage.g2o -o graph.png")
    _input(sub, "*")
    _output(sub, "a .png, .svg or .pdf file", required=True)
    text = "default: graph; loss needs no FILE"
    sub.add_argument("--kind", choices=("graph", "residuals", "loss", "consensus"), default="graph", help=text)
    text = "for consensus: the edge's place in the file, from 0 (default: the one changed most)"
    sub.add_argument("--edge", type=_ranged(int, 0), metavar="K", help=text)
    _positions(sub)
    _solver(sub, layer=True)

    sub = command("preprocess", "denoise a folder of graphs into a PyG data set", "raw/ processed/ --workers 4")
    sub.add_argument("input", type=Path, metavar="IN_DIR", help="searched recursively, but for hidden files")
    sub.add_argument("output", type=Path, metavar="OUT_DIR", help="a new folder, or that of an earlier run")
    sub.add_argument("--pattern", default="*", metavar="GLOB", help="take only the files with such a name")
    place = sub.add_mutually_exclusive_group()
    place.add_argument("--workers", type=_ranged(int, 1), metavar="N", help="processes (default: one per core)")
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _conventions(sub)
    _json(sub)
    _model(sub, "solve")
    return parser

"""Warnings of flags that have no effect beside the others."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

_PRIORS = ("priors", "priors_convention", "priors_mount")
_READING = (*_PRIORS, "anisotropic", "information", "invert", "invert_only", "model")
_SEARCH = ("effort", "noise_deg", "trust_odometry", "trust_edge")
_FOR_REFINE = (*_PRIORS, "anisotropic", "trust_odometry", "trust_edge")


def _idle(args: Namespace) -> Iterator[tuple[tuple[str, ...], str]]:
    """Groups of flags that this call would not use, each with the reason."""
    kind = getattr(args, "kind", None)
    if kind == "loss":
        yield (*_READING, *_SEARCH, "files", "refine", "max_bytes"), "--kind loss reads no graph"
    elif kind == "consensus" or getattr(args, "method", None) == "layer":
        yield ("effort", "noise_deg"), "the layer has no such option"
        if not args.refine:
            yield _FOR_REFINE, "only the refined layer has a use for that; add --refine"
    elif getattr(args, "loss", None) == "quadratic":
        yield ("effort", "lmax"), "--loss quadratic makes no search"
    elif getattr(args, "effort", None) == "fast" and args.lmax != 1:
        yield ("lmax",), "--effort fast tries order 1 alone"
    if kind not in (None, "consensus"):
        yield ("edge",), "it is for --kind consensus"
    if kind not in (None, "graph"):
        yield ("positions",), "it is for --kind graph"
    if args.command == "generate" and args.graph in ("grid", "complete"):
        yield ("degree",), f"a {args.graph} graph has its own"
    if args.command == "info" and not (args.uncertainty or args.bound or args.certify or args.suggest):
        yield ("noise_deg",), "it is for --uncertainty and --bound"
    if args.command == "solve" and args.json and args.output is None:
        yield ("format", "drop_outliers"), "with --json and no -o only the figures are written"
    if getattr(args, "output", "") is None:
        yield ("force",), "there is no -o"


def ignored_flags(args: Namespace, parser: ArgumentParser) -> Iterator[str]:
    """A message for each that was given to the command's `parser`."""
    for names, reason in _idle(args):
        for name in names:
            if getattr(args, name, None) not in (None, [], parser.get_default(name)):
                flag = "FILE" if name == "files" else f"--{name.replace('_', '-')}"
                yield f"{flag} is ignored, as {reason}"

"""`misync evaluate`."""

from argparse import Namespace

from ..analysis import evaluate
from ..errors import InputError
from ..io import read_rotations
from .console import notify, report


def run(args: Namespace) -> int:
    (ids, estimate), (known, truth) = (
        read_rotations(p, max_bytes=args.max_bytes) for p in (args.estimate, args.reference)
    )
    if estimate.shape[1] != truth.shape[1]:
        raise InputError(f"{args.estimate} is {estimate.shape[1]}-D, but {args.reference} is {truth.shape[1]}-D")
    place = {node: k for k, node in enumerate(known.tolist())}
    pairs = [(k, place[node]) for k, node in enumerate(ids.tolist()) if node in place]
    if not pairs:
        raise InputError(f"{args.estimate} and {args.reference} have no id in common")
    if len(pairs) < max(len(ids), len(known)):
        notify(f"compared the {len(pairs)} ids that both have, of {len(ids)} estimated and {len(known)} known")
    mine, theirs = map(list, zip(*pairs))
    report({"nodes": len(pairs), **vars(evaluate(estimate[mine], truth[theirs]))}, args.json)
    return 0

"""What the commands print: data and figures on standard output, messages and progress on standard error."""

import json
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from tqdm import tqdm

from ..progress import listening


def notify(message: str) -> None:
    tqdm.write(f"misync: {message}", file=sys.stderr)


@contextmanager
def working(task: str) -> Iterator[None]:
    """On a terminal, show the task, its present stage, and the time that it has taken so far."""
    if not sys.stderr.isatty():
        yield
        return
    done = threading.Event()
    with tqdm(desc=task, bar_format="{desc} {elapsed}{postfix}", leave=False) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            with listening(lambda stage: bar.set_postfix_str(stage, refresh=False)):
                yield
        finally:
            done.set()
            clock.join()


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, list) and value and isinstance(value[0], dict):  # Records are for JSON.
        return str(len(value))
    if isinstance(value, list):
        return ", ".join("-".join(map(str, item)) if isinstance(item, list) else str(item) for item in value) or "none"
    return "unknown" if value is None else str(value)


def report(figures: dict[str, Any], as_json: bool, stream: TextIO | None = None) -> None:
    figures = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in figures.items()}
    width = max(map(len, figures))
    table = "\n".join(f"{name.replace('_', ' '):{width}}  {_text(value)}" for name, value in figures.items())
    print(json.dumps(figures) if as_json else table, file=stream)

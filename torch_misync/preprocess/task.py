"""The work on one file. It goes from bytes to bytes, so workers need no shared disk and never write."""

import hashlib
import io
import json
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..conventions import ConventionWarning
from ..io.dataset import VERSION
from ..io.reading import Reading, read_document
from ..learned.network import apply_network, from_bytes
from ..transforms import DenoiseRotations, SolveRotations


@dataclass(frozen=True)
class Recipe:
    method: str
    options: dict[str, Any]
    reading: Reading
    model: bytes | None = None  # The file of a network that weighs the edges.

    @property
    def transform(self) -> DenoiseRotations | SolveRotations:
        return DenoiseRotations(**self.options) if self.method == "layer" else SolveRotations(**self.options)

    def key(self, name: str, content: bytes) -> str:
        """Changes with the file, its name, and the settings."""
        conventions = replace(self.reading, max_bytes=Reading.max_bytes)
        settings = [VERSION, repr(self.transform), name, *([] if conventions == Reading() else [repr(conventions)])]
        settings += [[x] for x in (conventions.invert_only, conventions.priors_mount) if x]
        return hashlib.sha256(json.dumps(settings).encode() + content + (self.model or b"")).hexdigest()[:32]


class Job(NamedTuple):
    name: str
    content: bytes
    recipe: Recipe


class Outcome(NamedTuple):
    content: bytes | None  # None for a failure.
    message: str  # Why it failed, or what was assumed.


def process(job: Job) -> Outcome:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Sums then round alike on every worker.
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "graph").write_bytes(job.content)
            document = read_document([path], job.recipe.reading, job.name)
        data = document.to_data()
        if job.recipe.model is not None:
            apply_network(from_bytes(job.recipe.model, "the model"), data)
            del data.edge_attr  # Only some files may have it, and all must be able to share a batch.
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("ignore", ConventionWarning)  # The reader's notices say it.
            warnings.filterwarnings("ignore", "torch_misync: (effort|lmax)")  # The command has, once for all files.
            data = job.recipe.transform(data)
    except Exception as error:  # Whatever is wrong with one file must not stop the others.
        cause = " ".join(str(error).splitlines()) or type(error).__name__
        return Outcome(None, cause if cause.startswith(job.name) else f"{job.name}: {cause}")
    finally:
        torch.set_num_threads(threads)
    told = [str(x.message).partition("torch_misync: ")[2] for x in caught or ()]
    notices = [
        *document.source.notices,
        *filter(None, told),
        *["did not converge"] * (not getattr(data, "converged", 1)),
    ]
    buffer = io.BytesIO()
    torch.save({"format_version": VERSION, "source": job.name, **data.to_dict()}, buffer)
    return Outcome(buffer.getvalue(), f"{job.name}: {'; '.join(notices)}" if notices else "")

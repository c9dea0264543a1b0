"""The file formats. This table drives detection, reading, writing and the command's help, and imports no format."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

TESTS = ("has_magic", "matches", "resembles")
"""Functions by which a module may recognise a `Source`: by its name or first bytes, by its text, and as a guess.

Each test goes through all of `FORMATS` before the next is tried.
"""


@dataclass(frozen=True)
class Format:
    """Its module has one or more of `TESTS`, and `read(source)`, which gives a `Document`.

    A format that is `written_as` something has `write_poses(output)`, and perhaps `write_graph(output)`.
    """

    name: str  # As `Document.format`.
    title: str  # In help and messages.
    home: str  # The module, in formats/.
    has_edges: bool = True
    has_poses: bool = True  # Absolute ones.
    written_as: tuple[str, ...] = ()  # The values of `format=` and `--format`.
    endings: tuple[str, ...] = ()  # Of the names of its files.
    writes_graphs: bool = False
    is_binary: bool = False
    is_folder: bool = False
    has_plane: bool = False  # Whether planar poses stay planar.
    needs_positions: bool = False  # Its poses are mainly read for their positions.
    shows_components: bool = False  # Whether its poses show which of them share a frame.
    keeps_edges: bool = False  # It writes the edges beside the poses, so rejected ones can be dropped.

    @property
    def module(self) -> ModuleType:
        return import_module(f".formats.{self.home}", __package__)


FORMATS = (
    Format(
        "colmap model",
        "COLMAP models",
        "colmap.model",
        has_edges=False,
        written_as=("colmap",),
        is_folder=True,
        needs_positions=True,
    ),
    Format("folder", "a folder of matrices", "poses.folder", has_edges=False),
    Format("colmap", "COLMAP databases", "colmap.database", has_poses=False, endings=("db",), is_binary=True),
    Format(
        "npz",
        ".npz",
        "npz",
        written_as=("npz",),
        endings=("npz",),
        writes_graphs=True,
        is_binary=True,
        has_plane=True,
        shows_components=True,
    ),
    Format("npy", ".npy", "poses.npy", has_edges=False, is_binary=True),
    Format(
        "g2o",
        "g2o, TORO",
        "g2o",
        written_as=("g2o",),
        endings=("g2o",),
        writes_graphs=True,
        has_plane=True,
        shows_components=True,
        keeps_edges=True,
    ),
    Format("nerfstudio", "nerfstudio", "poses.nerfstudio", has_edges=False),
    Format("opensfm", "OpenSfM", "poses.opensfm", has_edges=False),
    Format(
        "open3d",
        "Open3D",
        "open3d",
        written_as=("json",),
        endings=("json",),
        writes_graphs=True,
        needs_positions=True,
        shows_components=True,
        keeps_edges=True,
    ),
    Format("bundler", "Bundler", "poses.bundler", has_edges=False),
    Format(
        "csv",
        "CSV/TSV",
        "table",
        written_as=("csv", "tsv"),
        endings=("csv", "tsv"),
        writes_graphs=True,
        has_plane=True,
        shows_components=True,
    ),
    Format("1dsfm", "1DSfM", "onedsfm", has_poses=False),
    Format(
        "kitti",
        "KITTI",
        "poses.kitti",
        has_edges=False,
        written_as=("kitti",),
        endings=("kitti",),
        needs_positions=True,
    ),
    Format("glomap", "GLOMAP", "glomap", written_as=("glomap",), writes_graphs=True),
    Format("hloc", "hloc", "poses.hloc", has_edges=False),
    Format("redwood", "Redwood", "redwood", written_as=("log",), endings=("log",), needs_positions=True),
    Format("tum", "TUM", "poses.tum", has_edges=False, written_as=("tum",), endings=("tum",), needs_positions=True),
)

POSE_WRITERS = {kind: format for format in FORMATS for kind in format.written_as}
GRAPH_WRITERS = {kind: format for kind, format in POSE_WRITERS.items() if format.writes_graphs}
EDGE_TITLES = ", ".join(format.title for format in FORMATS if format.has_edges)
POSE_TITLES = ", ".join(format.title for format in FORMATS if format.has_poses)

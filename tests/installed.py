"""For `make dist`: install each archive into a folder of its own, and solve a graph with it outside the checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

JOB = """
import os, torch_misync
from torch_misync import analysis, cli, io
from torch_misync.linalg.library import library

assert torch_misync.__file__.startswith(os.environ["PYTHONPATH"]), torch_misync.__file__
assert cli.main("generate -o graph.g2o --truth truth.csv".split()) == 0
assert cli.main("solve graph.g2o -o rotations.csv".split()) == 0
error = analysis.evaluate(*(io.read_rotations(name)[1] for name in ("rotations.csv", "truth.csv"))).mean_deg
assert error < 5, error
print(f"version {torch_misync.__version__}, compiled kernels {bool(library())}, mean error {error:.1f} degrees")
"""

for archive in map(os.path.abspath, sys.argv[1:]):
    with tempfile.TemporaryDirectory() as folder:
        target = os.path.join(os.path.realpath(folder), "site")
        options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--target", target]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, archive], cwd=folder, check=True)
        environment = os.environ | {"PYTHONPATH": target}
        job = subprocess.run(
            [sys.executable, "-c", JOB], cwd=folder, env=environment, check=True, stdout=subprocess.PIPE
        )
        print(f"{Path(archive).name}: {job.stdout.decode().splitlines()[-1]}")

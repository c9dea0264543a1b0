"""Print pip constraints that pin each dependency in setup.cfg, but torch, to its lower bound."""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg")
listed = "\n".join([config["options"]["install_requires"], *config["options.extras_require"].values()])
for name, version in dict(re.findall(r"^([\w-]+)(?:\[\w+\])?>=([\w.]+)", listed, re.MULTILINE)).items():
    if name != "torch":
        print(f"{name}=={version}")

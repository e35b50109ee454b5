"""Print pip constraints that pin each run-time dependency to its oldest release."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = project["dependencies"]
for extra in extras["all"][0].partition("[")[2].rstrip("]").split(","):
    requirements += extras[extra]
for requirement in requirements:
    name, version = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={version}")

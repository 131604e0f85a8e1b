"""Print pip constraints that hold each run-time dependency at the lowest version we declare."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]

for requirement in [*project["dependencies"], *(each for group in extras for each in group)]:
    floor = re.match(r"([\w.-]+)[^;]*?(?:>=|==|~=)\s*([\w.]+)", requirement)
    if not floor:
        sys.exit(f"{requirement} declares no lowest version")
    print(f"{floor[1]}=={floor[2]}")

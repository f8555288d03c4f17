"""Print what the tests need, with each dependency of madbno at the oldest release that it allows.

It needs Python 3.11, for `tomllib`; not all of those releases have wheels for a later one.
"""

import re
from pathlib import Path

import tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["dask"] + extras["plot"] + extras["torch"]:
    print(requirement.replace(">=", "=="))
for requirement in extras["test"]:
    if not re.match(r"(madbno|torch)\b", requirement):
        print(requirement)
print("pyparsing<3.3")  # Later ones warn of the names that the oldest matplotlib uses.

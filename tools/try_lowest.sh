#!/usr/bin/env bash
# Runs the tests with the lowest version of each dependency that pyproject.toml allows.
# Usage: tools/try_lowest.sh FOLDER [pytest's arguments]. It downloads several GB, so CI leaves it out.
set -euo pipefail
cd "$(dirname "$0")/.."
python3 -m venv "$1"
python=$1/bin/python
lowest=$("$python" -c 'import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
print(*(line.split(",")[0].replace(">=", "==") for line in project["dependencies"]))')
# shellcheck disable=SC2086
"$python" -m pip install --quiet --no-compile $lowest astra-toolbox hypothesis pytest scikit-image simpleitk
"$python" -m pip install --quiet --no-deps --editable . piq
"$python" -m pytest "${@:2}"

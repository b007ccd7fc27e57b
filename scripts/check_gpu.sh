#!/usr/bin/env bash
# Check and time everything on a GPU, with no network. See check_gpu.py, or give --help.
set -euo pipefail
cd "$(dirname "$0")/.."
[ ! -x .venv/bin/python ] || PYTHON=${PYTHON:-.venv/bin/python}
PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}" exec "${PYTHON:-python3}" scripts/check_gpu.py "$@"

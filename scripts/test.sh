#!/usr/bin/env bash
# Install what the tests need, and run the quick ones, one process a core. Arguments go to pytest,
# so `-m slow` runs the others.
source "$(dirname "$0")/environment.sh"
prepare test
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    python -m pytest --numprocesses logical --maxprocesses 8 --dist worksteal -m "not slow" "$@"

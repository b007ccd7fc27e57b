# Sourced by the other shell scripts. `prepare [EXTRAS]` makes .venv in the checkout, installs the
# package with those extras unless it has done so already, and puts .venv first on the PATH.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

prepare() {
    local stamp=".venv/installed-${1:-core}"
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    if ! cmp -s pyproject.toml "$stamp"; then
        .venv/bin/pip install --disable-pip-version-check --editable ".${1:+[$1]}"
        cp pyproject.toml "$stamp"
    fi
    export PATH="$PWD/.venv/bin:$PATH"
}

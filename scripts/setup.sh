#!/usr/bin/env bash
# Install the project and its development tools into a virtual environment.
# Source this file to also activate the environment and move to the project's root.
#   VENV    where the environment lives (default: .venv in the project's root)
#   PYTHON  the interpreter that creates it (default: python3)
set -euo pipefail

root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="${VENV:-$root/.venv}"
[ -x "$VENV/bin/pip" ] || "${PYTHON:-python3}" -m venv "$VENV"
VENV="$(cd "$VENV" && pwd)"
export VIRTUAL_ENV="$VENV" PATH="$VENV/bin:$PATH"
cd "$root"

# Install again only when the requirements or the checkout's location have changed.
wanted="$root $(cat pyproject.toml scripts/constraints.txt | cksum)"
if [ "$(cat "$VENV/.installed" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing into $VENV; the first time takes a few minutes."
    python -m pip install --quiet --no-compile --constraint scripts/constraints.txt --editable ".[dev]"
    # pip would compile on one core, and the dependencies' own tests too. Some of their files are not for this Python.
    python -m compileall -qq -j 0 -x '/site-packages/.*/tests?/' "$VENV/lib" || true
    echo "$wanted" >"$VENV/.installed"
fi

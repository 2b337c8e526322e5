#!/usr/bin/env bash
# Set up, then lint, type-check and test. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

ruff check .
ruff format --check .
lint-imports --no-cache
mypy
pytest --numprocesses 2 --dist loadfile "$@"

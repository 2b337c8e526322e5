#!/usr/bin/env bash
# Set up, then lint, type-check and test. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1  # the two workers already fill two cores

ruff check .
ruff format --check .
lint-imports --no-cache
python -m compileall -q torchtt_ssm  # for the processes that tests start, even where Python writes no bytecode
mypy &
types=$! status=0
pytest --numprocesses 2 --dist loadfile "$@" || status=$?
wait "$types" || { echo "mypy failed; see its output above the tests'" >&2; exit 1; }
exit "$status"

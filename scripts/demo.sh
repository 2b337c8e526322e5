#!/usr/bin/env bash
# Set up, simulate a stochastic volatility series and learn its states and parameters.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

mkdir -p runs
folder="$(mktemp -d "$PWD/runs/demo-$(date +%Y%m%d-%H%M%S)-XXXXXX")"
torchtt-ssm simulate --model sv --steps 300 --seed 0 --out "$folder/series.csv"
torchtt-ssm fit --model sv --data "$folder/series.csv" --out "$folder/fit"

echo
echo "Series:  $folder/series.csv"
echo "Results: $folder/fit (summary.json, filtering.csv, samples.npz, plots/)"
printf 'TensorBoard logs are in the same folder: %q --logdir %q\n' "$VENV/bin/tensorboard" "$folder/fit"

#!/usr/bin/env bash
# One shard of a scenario per array task, and then their merge:
#
#   sbatch --array=0-15 array.sbatch SCENARIO.toml RESULT.h5 [flags for gpuq run]
#
# The first task submits the merge, which waits for the whole array. A task that nears its time limit saves its
# work and requeues itself. gpuq must be on the PATH. For GPUs, add --gres=gpu:1.
#SBATCH --job-name=gpuq
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

scenario=$1 result=$2
shift 2
shards="${result%.h5}-shards"
mkdir -p "$shards"

if [[ $SLURM_ARRAY_TASK_ID == "$SLURM_ARRAY_TASK_MIN" && ${SLURM_RESTART_COUNT:-0} == 0 ]]; then
  # afterany: with a shard lost, the others still give a valid interval, and the merge names the gap.
  sbatch --job-name=gpuq-merge --dependency="afterany:$SLURM_ARRAY_JOB_ID" \
    --wrap="$(printf 'exec bash -c %q merge %q %q' 'gpuq merge "$1"/*.h5 -o "$2" --force' "$shards" "$result")"
fi

gpuq run "$scenario" --shard slurm --resume --max-seconds inf -o "$shards/$SLURM_ARRAY_TASK_ID.h5" "$@" &
run=$!
trap 'kill -TERM $run; wait $run || true; scontrol requeue "$SLURM_JOB_ID"' USR1
# Status 3 only says that this shard, taken alone, is not ok.
wait $run || [[ $? == 3 ]]

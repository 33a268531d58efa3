#!/bin/bash
# Usage: sbatch campaign.sbatch CAMPAIGN.toml CLUSTER.toml [flags of `upsweep run`]
# This job holds the client and the scheduler, and submits the workers' jobs. If it runs out of time, submit it again.
#SBATCH --job-name=upsweep
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=24:00:00
#SBATCH --output=upsweep-%j.log
# An interrupt before the limit lets upsweep cancel its workers' jobs.
#SBATCH --signal=B:INT@120
set -euo pipefail

if [ "$#" -lt 2 ]; then
  echo "usage: sbatch campaign.sbatch CAMPAIGN.toml CLUSTER.toml [flags of upsweep run]" >&2
  exit 2
fi

# The log gets the dashboard's link, which opens it to whoever can read the log.
if [ -f /dev/stderr ]; then chmod go-rwx /dev/stderr || true; fi

# Activate upsweep's environment here, unless it is active where you call sbatch.
exec upsweep run "$1" --cluster "$2" "${@:3}"

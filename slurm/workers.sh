#!/bin/bash
# Workers for an mfhpc campaign. Its coordinator writes, submits and cancels this job.
{{directives}}

echo "Node: $SLURMD_NODENAME"  # for the coordinator, should no worker come of this job
set -e
{{setup}}

export {{variables}}
exec {{command}}

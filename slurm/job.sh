#!/bin/bash
# An mfhpc campaign, written by `mfhpc submit`. `mfhpc status` shows it; `mfhpc stop` ends it.
{{directives}}

set -e
trap '' USR1  # until the supervisor is there to hear it
{{setup}}

export {{variables}}

# The supervisor runs the command after `--`. It pauses the campaign before the time limit, on
# USR1 and on preemption, and requeues this job for as long as the campaign makes progress.
exec {{command}}

#!/bin/bash
# Workers for an mfhpc campaign. Its coordinator writes, submits and cancels this job.
{{directives}}

set -e
{{setup}}

export {{variables}}
exec {{command}}

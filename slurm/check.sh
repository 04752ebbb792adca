#!/bin/bash
# A short job that finds out what works here, written by `mfhpc check --submit`.
{{directives}}

set -e
{{setup}}

exec {{command}}

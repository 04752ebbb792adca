"""Makes batch scripts from the templates in `slurm/`.

Values are quoted, so that none is taken for code.
"""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from mfhpc.backends.profile import Profile, SlurmRequest
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.errors import StudyError
from mfhpc.shipped import shipped
from mfhpc.text import read_text


def directives(request: SlurmRequest, own: Mapping[str, object]) -> list[str]:
    """Return the options for sbatch. The profile's `options` come last, and so they win."""
    values = {
        **own,
        "partition": request.partition,
        "account": request.account,
        "qos": request.qos,
        "time": request.time and _clock(request.time),
        "mem-per-cpu": request.memory_per_core,
    }
    options = [f"--{k}" if v is True else f"--{k}={v}" for k, v in values.items() if v is not None]
    return [*options, *request.options]


def output(jobs: Jobs, pool: str = "") -> str:
    """Return the value of --output, in which Slurm fills in the job's id."""
    file = jobs.log("%j", pool)
    if "\\" in str(file):
        raise StudyError(
            "has a backslash, which Slurm cannot log to. Rename it.", file=jobs.campaign
        )
    return f"{str(file.parent).replace('%', '%%')}/{file.name}"


def _clock(seconds: float) -> str:
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    return f"{hours:02}:{minutes:02}:00"


def render(template: str, options: Sequence[str], profile: Profile, **parts: str) -> str:
    """Fill in a template, and return the script. `parts` are shell code, made with `shell`."""
    setup = [f"cd {shlex.quote(str(Path.cwd()))}"]
    if profile.modules:
        setup += ["type module &>/dev/null || { set +e; source /etc/profile; set -e; }"]
        setup += [shlex.join(["module", "load", *profile.modules])]
    parts["directives"] = "\n".join(f"#SBATCH {_quote(option)}" for option in options)
    parts["setup"] = "\n".join([*setup, *profile.setup])
    text = read_text(shipped("slurm") / template)
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], text)


def shell(*lines: Sequence[object]) -> str:
    """Return one quoted shell command, continued over several lines."""
    return " \\\n    ".join(shlex.join(map(str, words)) for words in lines if words)


def _quote(option: str) -> str:
    """Quote an option as sbatch reads a directive, which is not as the shell would."""
    if re.search(r"[\x00-\x1f]", option):
        raise StudyError(f"{option!r} holds a line break or a control character. Rename it.")
    if re.fullmatch(r"[\w%+,./:=@-]+", option):
        return option
    name, _, value = option.partition("=")
    return name + '="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'

"""The command line's grammar. Commands import what they need, so that `--help` is instant."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import mfhpc
from mfhpc.errors import CampaignError, StudyError

FINISHED, ERROR, BAD_INPUT, PAUSED = range(4)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mfhpc",
        description="Estimate how likely a design is to fail, from few expensive simulations.",
        epilog="Exit status: 0 finished, 1 error, 2 bad input, 3 paused and resumable.",
    )
    parser.add_argument("--version", action="version", version=f"mfhpc {mfhpc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, takes: str = "") -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if takes == "study":
            sub.add_argument(
                "study", type=Path, metavar="STUDY", help="the study file, or its folder"
            )
        elif takes == "campaign":
            sub.add_argument("folder", type=Path, metavar="DIR", help="the campaign folder")
        return sub

    init = command("init", "copy a ready-to-run kit, or list the kits")
    init.add_argument("kit", nargs="?", metavar="KIT")
    init.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="default: the kit's name")

    check = command("check", "validate a study, run each model once, and show the plan")
    check.add_argument(
        "study", nargs="?", type=Path, metavar="STUDY", help="the study file, or its folder"
    )
    check.add_argument("--submit", action="store_true", help="instead, try the site with a job")
    check.add_argument("--profile", metavar="FILE", help="the site profile for --submit")
    check.add_argument("--workers", type=int, metavar="N", help="for the expected time")

    run = command("run", "run a study, or resume or extend its campaign", "study")
    submit = command("submit", "run a study as a Slurm job that requeues itself", "study")
    for sub, default in ((run, "local"), (submit, "slurm")):
        backends = f"serial, local, dask, mpi or slurm (default: the profile's, or {default})"
        add = sub.add_argument
        add("--out", type=Path, metavar="DIR", help="default: `campaign`, by the study")
        add("--backend", metavar="NAME", help=backends)
        add("--profile", metavar="FILE", help="a site profile: partition, modules, launcher, ...")
        add("--workers", type=int, metavar="N", help="simulations at a time")
        add("--seed", type=int, metavar="S", help="in place of the study's")
        add("--max-core-hours", type=_positive, metavar="H", help="pause at this measured use")
    check.add_argument("--out", type=Path, metavar="DIR", help="the campaign that `run` would use")
    for sub in (run, submit, check):
        add = sub.add_argument
        add("--redo-errors", action="store_true", help="repeat the runs that ended in an error")
        add("--accept-changes", action="store_true", help="vouch that an edited model is the same")
    submit.add_argument(
        "--dry-run",
        action="store_true",
        help="print the batch script, and ask Slurm if it would take it",
    )
    submit.epilog = "Options after `--` go to sbatch, and override the script's."
    run.add_argument("--dashboard", type=int, metavar="PORT", help="Dask's, on 127.0.0.1")
    run.add_argument("--json", action="store_true", help="print the result as one JSON object")

    status = command("status", "show how a campaign stands", "campaign")
    status.add_argument("--watch", action="store_true", help="keep showing it until it ends")
    status.add_argument("--json", action="store_true", help="print one JSON object")

    stop = command("stop", "pause a campaign cleanly", "campaign")
    stop.add_argument("--drain", action="store_true", help="let running simulations finish first")

    command("report", "write DIR/report.html, one file to hand to a reviewer", "campaign")

    export = command("export", "write every run as a row of a CSV file", "campaign")
    export.add_argument("file", type=Path, metavar="FILE.csv")

    graph = command("graph", "print the task graph", "campaign")
    graph.add_argument("--format", type=str.lower, choices=("dot", "mermaid"), default="dot")
    graph.add_argument("--all", action="store_true", help="every step, not folded into stages")

    rank = command("rank", "order the LF models by usefulness", "study")
    rank.add_argument("--samples", type=int, metavar="N", help="points at which all models run")
    rank.add_argument("--out", type=Path, metavar="DIR", help="store the runs, to resume them")
    rank.add_argument("--backend", metavar="NAME", help="as for `run`")
    rank.add_argument("--workers", type=int, metavar="N", help="simulations at a time")
    rank.add_argument("--profile", metavar="FILE", help="as for `run`")
    rank.add_argument("--json", action="store_true", help="print one JSON object")
    for sub in (run, rank):
        sub.add_argument(
            "--scheduler", metavar="ADDRESS_OR_FILE", help="an existing Dask scheduler"
        )
    return parser


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number above 0 (got {text})")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--") if words[:1] == ["submit"] and "--" in words else len(words)
    parser = build_parser()
    arguments = parser.parse_args(words[:split])
    if arguments.command == "check" and arguments.submit:
        arguments.command = "check_site"
    elif arguments.command == "check" and (arguments.profile or not arguments.study):
        parser.error("check takes a STUDY alone, or --submit with any --profile")
    arguments.sbatch = words[split + 1 :]
    status = _execute(arguments)
    if ranks := sys.modules.get("mfhpc.backends.mpi.ranks"):
        ranks.exit_status = status  # type: ignore[attr-defined]
    return status


def _execute(arguments: argparse.Namespace) -> int:
    """Import and run a command, and turn its errors into a message and an exit status."""
    try:
        runs_models = arguments.command in ("run", "rank")
        if runs_models and (arguments.backend or "").strip().lower() == "mpi":
            # The other ranks skip the slow imports.
            import_module("mfhpc.backends.mpi.ranks").join(arguments.study)
        return import_module(f"mfhpc.cli.{arguments.command}").main(arguments)
    except (StudyError, CampaignError) as error:
        print(f"mfhpc: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, StudyError) else ERROR
    except KeyboardInterrupt:
        print("mfhpc: interrupted", file=sys.stderr)
        return PAUSED if arguments.command == "run" else ERROR
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return ERROR
    except OSError as error:
        print(f"mfhpc: {error}", file=sys.stderr)
        return ERROR

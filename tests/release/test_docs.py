"""The docs' commands, programs and study files, run as they stand."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import mfhpc
from mfhpc import methods
from tests.support import write

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("adapters/*/*.md")),
]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    """(language, file name or "", text)"""
    return re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', page.read_text(), re.M | re.S)


# The later studies run as the other tests' do: in one process, and with the quick settings.
QUICKER = f"""
    #!{sys.executable}
    import sys
    from mfhpc.cli.main import main
    from mfhpc.methods.auto.loop import ActiveLearning

    words = sys.argv[1:]
    if words[0] == "run" and words[1] != "study.toml":
        sys.path.append({str(ROOT)!r})
        from tests.conftest import QUICK

        ActiveLearning.settings = QUICK
        words += ["--backend", "serial"]
    sys.exit(main(words))
"""


def test_the_tutorial(tmp_path, slurm):
    write(tmp_path / "bin/mfhpc", QUICKER, executable=True)
    folders = tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]
    environment, quoted = {**os.environ, "PATH": os.pathsep.join(map(str, folders))}, []
    for language, name, text in blocks(ROOT / "docs/tutorial.md"):
        if name:
            write(tmp_path / name, f'interface = "lo"\n{text}' if name == "site.toml" else text)
        elif language == "sh":
            shell = {"cwd": tmp_path, "env": environment, "text": True}
            done = subprocess.run(["sh", "-ec", text], capture_output=True, **shell)
            assert done.returncode == 0, done.stderr
        else:
            quoted += re.findall(r"The probability of failure is (\S+)", text)
    names = "campaign", "modes-campaign", "final-campaign"
    first, modes, final = results = [mfhpc.open(tmp_path / name).result for name in names]
    for result, shown in zip(results, quoted, strict=True):
        assert (result.status, result.warnings) == ("finished", [])
        assert result.probability == pytest.approx(float(shown), rel=0.02 + 4 * result.cov)
    assert 100 < first.spent <= 130
    assert list(modes.modes) == ["stretch", "joint"] and final.reused["hf"] > modes.reused["hf"] > 0
    assert 4 in [point["limit"] for point in final.curve] and final.quantiles
    assert all((tmp_path / name / "report.html").exists() for name in names[::2])


def test_the_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "store.md"):
        for _, _, text in blocks(ROOT / "docs" / page):
            exec(text, names)
    assert names["runs"].sizes["evaluation"] == names["result"].calls["hf"] < 600


@every_page
def test_study_files(page, tmp_path):
    write(tmp_path / "models.py", "def fine(x):\n    return x[0] / x[1]\ncoarse = fine\n")
    for language, name, text in blocks(page):
        tables = tomllib.loads(text) if language == "toml" else {}
        if {"inputs", "models", "budget"} <= tables.keys() and not name:
            assert mfhpc.run(write(tmp_path / "study.toml", text)).status == "finished"


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in slugs


@pytest.mark.parametrize("method", methods.METHODS)
def test_every_method_and_option_is_described(method):
    text = "".join((ROOT / "docs" / page).read_text() for page in ("methods.md", "choosing.md"))
    for name in (method, *methods.find_method(method).Keys.model_fields):
        assert re.search(f"`{name}( = .*?)?`", text)

import os

import pytest

import mfhpc
from mfhpc.backends.profile import load_profile
from mfhpc.shipped import shipped
from mfhpc.simulators.process.launcher import Launcher
from tests.support import Campaign, cli, write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_any_encoding_line_end_and_letter_case(tmp_path, encoding):
    text = (
        'Launcher = "SRUN"\r\n[Slurm]\r\nTime = "1H 30m"\r\n[Pools.hf]\r\nMemory_Per_Core = "2 gb"'
    )
    (tmp_path / "site.toml").write_bytes(text.encode(encoding))
    profile = load_profile(tmp_path / "site.toml")
    pool = profile.pools["hf"].over(profile.slurm)
    assert (pool.time, pool.memory_per_core) == (5400, "2G")
    assert profile.make_launcher(in_slurm=False).places


def test_the_shipped_profiles_load_with_their_examples_switched_on(tmp_path):
    files = sorted(shipped("launchers").glob("*.toml"))
    assert len(files) >= 4
    for file in files:
        lines = file.read_text().splitlines()
        examples = [line for line in lines if line.startswith("# ") and " = " in line]
        on = [line[2:] if line in examples and "launcher" not in line else line for line in lines]
        switched = load_profile(write(tmp_path / file.name, "\n".join(on)))
        assert switched != load_profile(file.stem.upper())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[slurm]\npartiton = 'x'", "slurm.partiton: is unknown or does not apply here. Did you"),
        ("[job]\ntime = 60", "job.time: needs a unit"),
        ("[pools.hf]\nmax_workers = 0", "pools.hf.max_workers: should be greater"),
        ("[pools.hg]", "pools.hg.models: the study has no model 'hg'"),
        ("[pools.a]\nmodels = 'hf'\n[pools.hf]", "hf is in two pools"),
        ("[pools.hf]\nnodes = 2", "pools.hf.nodes: can be above 1 only"),
        ("[pools.'../x']", "is no name for a pool"),
        ("launcher = 'aprun'", 'launcher: give "srun", "mpiexec", or a list'),
        ('[slurm]\naccount = "a\\ntouch x"', "slurm.account: should be one line"),
        ("[slurm]\noptions = ['-p x']", "slurm.options: write each as one long option"),
        ("backend = 'mpi'\njob.cores = 1", "job.cores: 1 is too few"),
        ("backend = 'slrum'", "Did you mean 'slurm'?"),
        ("workers = ", "site.toml: is not valid TOML"),
    ],
)
def test_a_bad_profile_is_explained(tmp_path, capsys, text, words):
    campaign, site = Campaign(tmp_path), write(tmp_path / "site.toml", text)
    status, _, err = cli(capsys, "submit", campaign.study, "--profile", site, "--dry-run")
    assert status == 2
    assert words in err


def test_a_path_with_a_line_break_cannot_add_to_the_script(tmp_path, capsys):
    out = tmp_path / "a\ntouch pwned"
    status, _, err = cli(capsys, "submit", Campaign(tmp_path).study, "--out", out, "--dry-run")
    assert status == 2
    assert "line break" in err


def test_an_unknown_interface_is_refused_with_the_choices(tmp_path):
    site = {"backend": "slurm", "interface": "ib9"}
    with pytest.raises(mfhpc.StudyError, match=r"interface: this node has no 'ib9'.*lo"):
        mfhpc.run(Campaign(tmp_path).study, tmp_path / "out", profile=site)


def test_the_sites_launcher_and_variables_reach_the_solver(tmp_path, monkeypatch):
    monkeypatch.setenv("NODE_DISK", str(tmp_path))
    check = '[ "$N $TMPDIR $Licence $OMP_NUM_THREADS" = "3x2 $NODE_DISK/me 7 2" ] && echo 1'
    model = mfhpc.Model(command=["sh", "-c", check], ranks=3, threads=2, cost=1)
    study = mfhpc.Study(
        {"x": {"distribution": "normal", "mean": 0, "std": 1}}, {"hf": model}, "mc", 2
    )
    site = {
        "launcher": ["env", "N={{ranks}}x{{threads}}"],
        "scratch": "$NODE_DISK/me",
        "environment": {"Licence": 7},
    }
    assert mfhpc.run(study, profile=site).errors == {"hf": 0}
    assert (tmp_path / "me").is_dir()


def test_mpi_settings_are_kept_unless_we_are_a_rank(monkeypatch):
    monkeypatch.setattr(os, "environ", {"OMPI_MCA_btl": "self", "SLURM_NTASKS": "4", "A": "b"})
    assert Launcher().environment(2, 1).keys() & os.environ.keys() == {"OMPI_MCA_btl", "A"}
    os.environ["PMIX_RANK"] = "1"
    assert Launcher().environment(2, 1).keys() & os.environ.keys() == {"A"}

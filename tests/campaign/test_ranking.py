import json
from functools import partial

import numpy as np
import pytest
from distributed import LocalCluster
from scipy import special

import mfhpc
from mfhpc import methods
from mfhpc.campaign.ranking import rank as order
from mfhpc.campaign.ranking import ranking_study
from mfhpc.problems.base import standard_normals
from mfhpc.sampling.similarity import DEPENDENCE, DISTANCE, measure
from tests.support import cli, vectorised, write


def test_the_measures_of_two_gaussians():
    a, b = np.random.default_rng(0).standard_normal((2, 40_000))
    spearman = 6 / np.pi * np.arcsin(0.8 / 2)
    assert measure(a, 0.8 * a + 0.6 * b + 0.5) == pytest.approx(
        {
            "pearson": 0.8,
            "spearman": spearman,
            "kendall": 2 / np.pi * np.arcsin(0.8),
            "schweizer_wolff": spearman,  # as wherever the dependence is positive throughout
            "kolmogorov_smirnov": 2 * special.ndtr(0.25) - 1,
            "kullback_leibler": 0.5**2 / 2,
        },
        abs=0.01,
    )


def test_only_schweizer_wolff_sees_dependence_that_is_not_monotone():
    a = np.random.default_rng(0).standard_normal(5000)
    found = measure(a, a**2)
    assert abs(found["spearman"]) < 0.06
    assert found["schweizer_wolff"] == pytest.approx(0.5, abs=0.02)
    assert measure(a, np.ones(5000))["schweizer_wolff"] == 0


def frank_partner(x, std):
    """Return a normal value that Frank's copula ties to x[:, 0], by conditional inversion."""
    alpha, (u, chance) = 20 * (2 - std), special.ndtr(x.T)
    v = -np.log1p(chance * np.expm1(-alpha) / (chance + (1 - chance) * np.exp(-alpha * u))) / alpha
    return 1 + std * special.ndtri(v)


def test_proppes_first_example_where_dependence_and_distance_give_opposite_orders():
    stds = {"a": 1.5, "b": 1.7, "c": 1.9}
    models = {name: vectorised(partial(frank_partner, std=std)) for name, std in stds.items()}
    models["hf"] = vectorised(lambda x: 1 + 2 * x[:, 0])
    study = mfhpc.Study(standard_normals(2), models, "mc", 80_000, 1)
    found = order(mfhpc.run(ranking_study(study, 20_000)))
    assert found["disagreements"] == [
        {first: list(DEPENDENCE), second: list(DISTANCE)} for first, second in ("ab", "ac", "bc")
    ]
    for name, std in stds.items():
        alpha, measures = 20 * (2 - std), found["models"][name]["measures"]
        debye = (np.pi**2 / 6 - special.spence(-np.expm1(-alpha))) / alpha + np.log1p(
            -np.exp(-alpha)
        )
        assert measures["kendall"] == pytest.approx(1 - 4 / alpha * (1 - debye), abs=0.015)
        divergence = np.log(std / 2) + 2 / std**2 - 0.5
        assert measures["kullback_leibler"] == pytest.approx(divergence, abs=0.015)


@pytest.fixture
def study(tmp_path):
    write(
        tmp_path / "models.py",
        """
        import numpy as np
        def hf(x):
            with open(__file__ + ".log", "a") as log:
                log.write("." * len(x))
            return 1 - x[:, 0]
        def good(x): return 1 - 0.99 * x[:, 0] + 0.14 * x[:, 1]
        def noisy(x): return 1 - 0.6 * x[:, 0] + 0.8 * x[:, 1]
        def shifted(x): return 3 - 0.9 * x[:, 0] + 0.44 * x[:, 1]
        def broken(x): return np.where(x[:, 1] > 1, np.nan, x[:, 1])
        """,
    )

    def make(*cheap, total=5000, method="mc"):
        text = '[inputs]\nx = { distribution = "normal", mean = 0, std = 1, size = 2 }\n'
        for name in ("hf", *cheap):
            text += f'[models.{name}]\npython = "models.py:{name}"\nvectorized = true\n'
            text += f"cost = {1 if name == 'hf' else 0.1}\n"
        text += f'[method]\nname = "{method}"\n[budget]\ntotal = {total}\n'
        return write(tmp_path / "study.toml", text)

    return make


def rank(capsys, file, *options):
    return cli(capsys, "rank", file, "--backend", "serial", *options)


def test_it_orders_the_models_and_says_where_the_measures_disagree(study, capsys):
    status, out, err = rank(capsys, study("noisy", "shifted", "good"), "--samples", 2000, "--json")
    ranking = json.loads(out)
    assert status == 0
    assert "at 2,000 points costs 2,600" in err
    assert ranking["spent"] == pytest.approx(2600)
    assert ranking["order"] == ["good", "shifted", "noisy"]
    assert {
        "shifted": ["pearson", "spearman", "kendall", "schweizer_wolff"],
        "noisy": ["kolmogorov_smirnov", "kullback_leibler"],
    } in ranking["disagreements"]
    assert "noisy is better by KS, KL" in " ".join(err.split())


def test_a_study_that_has_yet_to_choose_its_cheap_model_can_be_ranked(study, capsys):
    expected = rank(capsys, study("noisy", "good"))
    file = study("noisy", "good", method="cvis")
    assert "method.model: is missing" in cli(capsys, "run", file)[2]
    assert rank(capsys, file)[:2] == (0, expected[1])
    file.write_text(file.read_text().replace("total", "totl"))
    assert rank(capsys, file)[0] == 2


def test_a_profile_or_a_scheduler_says_where_it_runs(study, capsys, tmp_path):
    file, site = study("good"), tmp_path / "site.toml"
    write(site, 'backend = "slurm"')
    assert "Give --out" in cli(capsys, "rank", file, "--profile", site)[2]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        found = cli(capsys, "rank", file, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert found[:2] == (0, rank(capsys, file)[1])


def test_more_samples_extend_a_stored_ranking(study, capsys, tmp_path):
    file, out = study("good", "broken"), tmp_path / "ranking"
    for samples in (100, 100, 300):
        status, text, _ = rank(capsys, file, "--samples", samples, "--out", out)
        assert status == 0
        assert len((tmp_path / "models.py.log").read_text()) == samples
    assert "broken is measured on" in text
    assert text == rank(capsys, file, "--samples", 300)[1]
    assert "--samples: was 300" in rank(capsys, file, "--samples", 30, "--out", out)[2]


@pytest.mark.parametrize(
    ("cheap", "options", "words"),
    [
        ((), (), "no LF model"),
        (("good",), ("--samples", 5), "too few"),
        (("good",), ("--samples", 5000), "give --samples 4545"),
    ],
)
def test_what_cannot_be_ranked_is_refused_before_any_run(study, capsys, cheap, options, words):
    file = study(*cheap)
    status, _, err = rank(capsys, file, *options)
    assert status == 2
    assert words in err
    assert not file.with_name("models.py.log").exists()


def test_a_campaigns_folder_takes_no_ranking(study, capsys, tmp_path):
    file, out = study("good", total=50), tmp_path / "campaign"
    cli(capsys, "run", file, "--backend", "serial", "--out", out)
    status, _, err = rank(capsys, file, "--out", out)
    assert status == 2 and "holds a campaign, not a ranking" in err


def test_it_is_no_method_of_a_study():
    with pytest.raises(ValueError, match="is not a method"):
        methods.canonical("base.ranking")

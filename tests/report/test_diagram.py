import re

import mfhpc
from mfhpc.report.diagram import DiagramNode, read_graph, to_dot, to_mermaid
from tests.support import cli


def test_all_gives_every_step_and_every_dependency(cvis, capsys):
    steps = mfhpc.open(cvis).snapshot.history.steps
    status, dot, _ = cli(capsys, "graph", cvis, "--all")
    names = dict(re.findall(r'(n\d+) \[label="([^\\]*)', dot))
    edges = {(names[a], names[b]) for a, b in re.findall(r"(n\d+) -> (n\d+)", dot)}
    by_id = {step["id"]: name for name, step in steps.items()}
    assert status == 0 and list(names.values()) == list(steps)
    assert edges == {(by_id[a], name) for name, step in steps.items() for a in step["after"]}


def test_stages_are_few_and_hold_every_run(cvis, capsys):
    campaign = mfhpc.open(cvis)
    nodes, edges = read_graph(campaign.snapshot, fold=True)
    assert len(nodes) < 10 < 100 < sum(node.steps for node in nodes)
    for model, calls in campaign.result.calls.items():
        assert sum(node.done for node in nodes if node.model == model) == calls
    mermaid = cli(capsys, "graph", cvis, "--format", "mermaid")[1]
    assert mermaid.startswith("flowchart TD\n") and mermaid.count("-->") == len(edges)


def test_labels_cannot_break_out():
    nodes = [DiagramNode('a"]\\<b>', "lf", steps=1, runs=5, done=2)]
    assert r'[label="a\"]\\<b>\n2 of 5 runs of lf"]' in to_dot(nodes, [])
    assert 'n0["a#34;#93;#92;#60;b#62;<br/>2 of 5 runs of lf"]' in to_mermaid(nodes, [])

"""Unpacks the campaigns that a release has stored."""

import json
import tarfile


def unpacked(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp(archive.name.partition(".")[0])
    with tarfile.open(archive) as contents:
        contents.extractall(folder, filter="data")
    return folder


def released_answer(folder, name):
    return json.loads((folder / "answers.json").read_text())[name]

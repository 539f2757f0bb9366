"""A user's own functions reach Ray's workers: from an installed package, and from a script."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import cli, finish, refusal, rows, save, spawn

pytestmark = pytest.mark.slow

METHODS = """
import numpy as np

def sparse(samples, rng):
    return rng.random((45, samples)) < 0.25

def uncleared(matrix, outcomes):
    return np.flatnonzero(matrix.T @ ~outcomes == 0)
"""
PROJECT = """
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "methods"
version = "1"
entry-points."ggt_lab.designs".sparse = "methods:sparse"
entry-points."ggt_lab.decoders".uncleared = "methods:uncleared"
"""
SCRIPT = """
import json
import ggt_lab
from beside import sparse, uncleared

protocol = {"seed": 1, "samples": 60, "lab": {"kind": "simulated", "positives": 2}}
protocol |= {"assay": lambda x, size: min(x, 1) * (1 - size / 1000), "stages": [{"screen": {"design": sparse}}]}
study = {"protocol": protocol, "trials": 4, "sweep": {"screen.decoder": [lambda *given: uncleared(*given)]}}
found = [[ggt_lab.simulate(study, in_process=own), ggt_lab.run(protocol, in_process=own).confidence] for own in (1, 0)]
print(json.dumps(found))
"""


def test_an_installed_package_adds_a_design_and_a_decoder_to_a_yaml_study():
    Path("package/methods").mkdir(parents=True)
    save(METHODS, "package/methods/__init__.py")
    save(PROJECT, "package/pyproject.toml")
    alone = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--target", "site-packages"]
    subprocess.run([sys.executable, "-m", "pip", "install", *alone, "./package"], check=True, capture_output=True)
    env = os.environ | {"PYTHONPATH": str(Path("site-packages").resolve()), "PYTHONDONTWRITEBYTECODE": "1"}
    screen = {"design": "sparse", "decoder": "uncleared"}
    protocol = {"samples": 60, "stages": [{"screen": screen}], "lab": {"kind": "simulated", "positives": 2}}
    study = save({"protocol": protocol, "trials": 8, "sweep": {"screen.decoder": ["uncleared", "comp"]}}, "study.yaml")
    finish(spawn("simulate", study, "--out", "study", env=env))
    own, built_in = rows(Path("study/results.csv"))
    assert own | {"screen.decoder": "comp"} == built_in
    assert int(own["exact"]) > 4

    finish(spawn("run", save(protocol), "--out", "run", "--in-process", env=env), code=None)
    save(METHODS.replace("== 0", "< 0"), "site-packages/methods/__init__.py")
    assert "Ran 8 new campaigns" in finish(spawn("simulate", study, "--out", "study", "--in-process", env=env))[0]
    assert rows(Path("study/results.csv"))[0]["exact"] == "0"

    # This process lacks the package.
    assert "Positives" in cli("status", "run", code=None).stdout
    cli("report", "run")
    cli("report", "study")
    assert "design 'sparse' is neither a file nor a design" in refusal("simulate", study, "--out", "study")


def test_a_scripts_functions_give_on_ray_what_they_give_in_process():
    save(METHODS, "beside.py")
    told = subprocess.run([sys.executable, save(SCRIPT, "own.py")], capture_output=True, text=True, check=False)
    assert told.returncode == 0, told.stderr
    in_process, on_ray = json.loads(told.stdout)
    assert on_ray == in_process
    assert on_ray[0][0]["trials"] == 4

"""Carry out the Dockerfile's steps in a root folder, with chroot in place of Docker: `replay.py ROOT`.

It leaves ROOT/enter, which runs a command as the image would, or its default command.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parents[2]


def entering(root, user, folder, env):
    settings = [f"{key}={value}" for key, value in env.items()]
    return [shutil.which("chroot"), f"--userspec={user}:{user}", str(root), "env", "-i", f"--chdir={folder}", *settings]


def copy(root, words):
    owner = words.pop(0).removeprefix("--chown=") if words[0].startswith("--chown=") else None
    *sources, target = words
    ignored = shutil.ignore_patterns("__pycache__")  # as in .dockerignore
    for source in map(PROJECT.joinpath, sources):
        (inside := root / target.lstrip("/")).mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, inside, ignore=ignored, dirs_exist_ok=True)
        else:
            shutil.copy(source, inside)
    if owner:
        subprocess.run(["chroot", root, "chown", "-R", f"{owner}:", target], check=True)


def replay(root):
    user, folder, default = "0", "/", []
    env = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}
    index = {key: os.environ[key] for key in ("PIP_INDEX_URL", "PIP_CERT") if key in os.environ}
    text = (PROJECT / "deploy/Dockerfile").read_text().replace("\\\n", " ")
    for step, rest in re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE):
        print(step, rest[:100], file=sys.stderr, flush=True)
        match step:
            case "FROM":
                pass  # the root stands in for it
            case "RUN":
                subprocess.run([*entering(root, user, folder, env | index), "sh", "-c", rest], check=True)
            case "COPY":
                copy(root, shlex.split(rest))
            case "ENV":
                env |= dict(word.split("=", 1) for word in shlex.split(rest))
            case "USER":
                user = rest
            case "WORKDIR":
                folder = rest
            case "CMD":
                default = json.loads(rest)
            case _:
                raise SystemExit(f"{step} is not replayed")
    enter = shlex.join(entering(root, user, folder, env))
    (root / "enter").write_text(f'#!/bin/sh\n[ $# -gt 0 ] || set -- {shlex.join(default)}\nexec {enter} "$@"\n')
    (root / "enter").chmod(0o755)


if __name__ == "__main__":
    replay(Path(sys.argv[1]))

"""Count how often asv flags a slowdown of 1.5 in `solve`, and how often one that is not there.

It needs the extra ``lbfw[bench]``, and ``asv machine --yes`` before it.
Each trial measures the work tree twice and a slowed copy once, under the names of the last three
commits. They do not take turns as in `asv continuous`, so drift has more room here.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent

SLOWER = """

def solve(*arguments, quick=solve, **options):
    from time import perf_counter

    start = perf_counter()
    result = quick(*arguments, **options)
    end = start + 1.5 * (perf_counter() - start)
    while perf_counter() < end:
        pass
    return result
"""


def prepare(folder):
    """Write a slowed lbfw, and a configuration whose results go to this folder."""
    shutil.copytree(HERE.parent / "lbfw", folder / "lbfw")
    with open(folder / "lbfw" / "__init__.py", "a") as file:
        file.write(SLOWER)
    settings = json.loads((HERE / "asv.conf.json").read_text())
    settings |= {"repo": str(HERE.parent), "benchmark_dir": str(HERE / "benchmarks")}
    (folder / "asv.conf.json").write_text(json.dumps(settings))


def asv(folder, *arguments, **environment):
    command = [sys.executable, "-m", "asv", *arguments]
    options = {"cwd": folder, "env": os.environ | environment, "text": True}
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def trial(folder, pattern):
    """Return the lines that `asv compare` flags for the same code, and for the slowed."""
    shutil.rmtree(folder / ".asv", ignore_errors=True)
    log = ["git", "rev-list", "--max-count=3", "main"]
    base, same, slow = subprocess.check_output(log, cwd=HERE, text=True).split()
    for commit in (same, base, slow):
        path = {"ASV_PYTHONPATH": str(folder)} if commit == slow else {}
        options = "--python=same", "--record-samples", "--launch-method=forkserver"
        asv(folder, "run", *options, "--set-commit-hash", commit, "--bench", pattern, **path)
    tables = (asv(folder, "compare", "--factor=1.3", base, other) for other in (same, slow))
    return [[line for line in table.splitlines() if "±" in line] for table in tables]


def alarms(bench=r"Methods.time_run\('dct', 'solve'", trials=10):
    same = []
    slow = []
    with tempfile.TemporaryDirectory() as name:
        prepare(Path(name))
        for _ in range(trials):
            lines = trial(Path(name), bench)
            print(*lines[0], *lines[1], sep="\n", flush=True)
            same += lines[0]
            slow += lines[1]
    for label, lines in (("slowdowns flagged", slow), ("false alarms", same)):
        print(f"{label}: {sum(line.startswith('| +') for line in lines)} of {len(lines)}")


TABLES = (alarms,)

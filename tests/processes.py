"""Run a piece of code in a new interpreter."""

import os
import subprocess
import sys
import textwrap

#: Seconds that any process of a test may take. The suite's own limit would leave it running.
TIMEOUT = 600


def start(code, cwd=None, stderr=subprocess.PIPE, **environment):
    return subprocess.Popen(
        [sys.executable, "-B", "-c", textwrap.dedent(code)],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        cwd=cwd,
        env=os.environ | environment,
    )


def output(process):
    """Return what a process printed, once it has ended well."""
    try:
        printed, errors = process.communicate(timeout=TIMEOUT)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return printed.strip()


def python(code, cwd=None, **environment):
    return output(start(code, cwd, **environment))

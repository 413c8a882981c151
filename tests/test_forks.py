"""A fork, while another thread is at a delicate step, leaves a child that can take that step."""

import os
import textwrap

import pytest

from tests import processes

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")

# Each step calls `pause` at its delicate moment. The thread stays there until the fork has begun.
START = """
import os, signal, sys, threading, time
import numba, numpy as np
import lbfw

paused, forking, forked = threading.Event(), threading.Event(), threading.Event()
os.register_at_fork(before=forking.set, after_in_parent=forked.set)
resume = forking

def pause():
    if not paused.is_set():
        paused.set()
        resume.wait()
        time.sleep(0.2)
"""

FORK = """
thread = threading.Thread(target=step, daemon=True)
thread.start()
while not paused.wait(0.1):
    assert thread.is_alive(), "the step never paused"
if not os.fork():
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(120)  # a child that hangs must not outlive the test
    if resume is forking:
        step()
    os._exit(0)
print(os.wait()[1])
thread.join()
"""

COMPILING = """
    numba.config.CACHE_DIR = "empty"

    def one(): ...

    @numba.extending.overload(one)
    def implement_one():
        pause()
        return lambda: 1

    @lbfw.kernel
    def step():
        return one()
"""

STEPS = {
    "compiling": COMPILING,
    "calling LLVM": """
        from llvmlite.binding import ffi, get_host_cpu_name as step

        ffi.register_lock_callback(pause, lambda: None)
    """,
    "importing": """
        lbfw.register(losses={"slow": lambda: __import__("slow").LOSS})

        def step():
            lbfw.loss("slow")
    """,
    "measuring an operator": """
        import inspect

        def copy(x, out, work):
            if any(each.function == "__get__" for each in inspect.stack(0)):  # a cached property
                pause()
            out[:] = x

        def step():
            assert lbfw.solve(lbfw.Operator(copy, copy, input_shape=3), np.ones(3), lam=0.1).success
    """,
    "starting the FFT library": """
        def watch(frame, event, argument):
            if "DUCC0_NUM_THREADS" in os.environ:
                pause()

        os.environ.pop("DUCC0_NUM_THREADS", None)
        threading.setprofile(watch)

        def step():
            lbfw.operator("dct", shape=8) @ np.ones(8)
    """,
    "drawing a bar": """
        import io
        from lbfw._progress import progress_bar

        class Screen(io.StringIO):
            def flush(self):
                pause()

        def step():
            bar = progress_bar(total=1, file=Screen(), delay=1e9)
            bar.refresh()
    """,
}


@pytest.fixture
def fork_during(tmp_path):
    """A function that forks during a step, and returns the child's exit status."""
    module = "import __main__, lbfw\n__main__.pause()\nLOSS = lbfw.loss('huber', delta=1.0)"
    (tmp_path / "slow.py").write_text(module)

    def run(*parts):
        return processes.python("".join(map(textwrap.dedent, (START, *parts, FORK))), tmp_path)

    return run


@pytest.mark.parametrize("name", STEPS)
def test_the_child_of_a_fork_can_do_what_another_thread_was_doing(name, fork_during):
    assert fork_during(STEPS[name]) == "0"


def test_a_fork_does_not_wait_for_a_programs_own_import(fork_during):
    code = """
        lbfw._compiled.forks._PATIENCE = float("inf")
        resume = forked

        def step():
            import slow
    """
    assert fork_during(code) == "0"


def test_a_fork_gives_up_on_a_thread_that_waits_for_it(fork_during):
    code = """
        lbfw._compiled.forks._PATIENCE = 0.1
        resume = forked
    """
    assert fork_during(COMPILING, code) == "0"

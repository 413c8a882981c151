"""The disk cache never changes an answer or ends a process."""

import os
import sys

import pytest

from tests.processes import TIMEOUT, output, python, start

HEADER = "import lbfw, numba, numpy as np\n"
ONE = "@lbfw.kernel\ndef f(x):\n    return x + 1\n"
GENERATOR = """
def g(): ...
@numba.extending.overload(g)
def _():
    value = VALUE
    return lambda: value
"""
MAKER = "class Maker:\n    def value(self):\n        return {}\n"
JITCLASS = """
@numba.experimental.jitclass([])
class Box:
    def __init__(self): ...
    def get(self):
        return {}
"""
CALL = "import plugin; print(plugin.f(1), len(plugin.f.stats.cache_hits))"


class Folder:
    """Modules, and processes that import them and keep their cache beside them."""

    def __init__(self, path):
        self.path = path
        self.settings = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(path / "home")}

    def write(self, source, module="plugin"):
        (self.path / f"{module}.py").write_text(HEADER + source)

    def run(self, code=CALL, **settings):
        return python(code, self.path, **self.settings | settings)

    def files(self):
        return sorted(self.path.glob("__pycache__/*"))


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_a_kernel_that_needs_an_extension_loads_again(folder):
    folder.write("@lbfw.kernel\ndef f(x):\n    return np.fft.fft(np.ones(4 * x))[0].real\n")
    assert [folder.run(), folder.run()] == ["4.0 0", "4.0 1"]


def test_a_symbol_that_is_gone_is_a_miss(folder):
    """The symbol is registered while compiling, so no later process has it when it loads."""
    folder.write(
        "import ctypes, llvmlite.binding\n"
        "seven = ctypes.CFUNCTYPE(ctypes.c_int64)(lambda: 7)\n"
        "external = numba.types.ExternalFunction('seven', numba.int64())\n"
        "def g(): ...\n"
        "@numba.extending.overload(g)\n"
        "def _():\n"
        "    llvmlite.binding.add_symbol('seven', ctypes.cast(seven, ctypes.c_void_p).value)\n"
        "    return lambda: external()\n"
        "@lbfw.kernel\ndef f(x):\n    return g()\n"
    )
    assert [folder.run(), folder.run()] == ["7 0", "7 0"]


def test_an_edit_between_import_and_first_call_is_noticed(folder):
    folder.write(ONE)
    edit = f"import plugin; open('plugin.py', 'w').write({HEADER + ONE.replace('1', '2')!r})\n"
    assert [folder.run(edit + CALL), folder.run()] == ["2 0", "3 0"]


@pytest.mark.parametrize(
    ("source", "use"),
    [
        ("@lbfw.kernel\ndef g():\n    return {}\n", "other.g()"),
        ("TABLE = np.array([{}])\n", "other.TABLE[0]"),
        (
            "def g(): ...\n@numba.extending.overload(g)\ndef _():\n    return lambda: {}\n",
            "other.g()",
        ),
        (GENERATOR.replace("VALUE", "Maker().value()") + MAKER, "other.g()"),
        (GENERATOR.replace("VALUE", "Maker.size") + "class Maker:\n    size = {}\n", "other.g()"),
        (GENERATOR.replace("VALUE", "TABLE['k']") + "TABLE = dict(k={})\n", "other.g()"),
        (JITCLASS, "other.Box().get()"),
    ],
    ids=["callee", "constant", "overload", "method", "attribute", "dictionary", "jitclass"],
)
def test_an_edit_in_another_file_is_noticed(folder, source, use):
    folder.write(f"import other\n@lbfw.kernel\ndef f(x):\n    return {use}\n")
    for value in (5, 6):
        folder.write(source.format(value), "other")
        assert folder.run() == f"{value} 0"


def test_an_overload_that_nothing_imports_is_noticed(folder):
    folder.write("@lbfw.kernel\ndef f(x):\n    return x.boost()\n")
    source = "@numba.extending.overload_method(numba.types.Integer, 'boost')\ndef _(x):\n"
    for value, hits in ((5, 0), (6, 0), (6, 1)):
        folder.write(f"{source}    return lambda x: {value}\n", "other")
        assert folder.run("import other\n" + CALL) == f"{value} {hits}"


def test_a_module_named_like_a_standard_one_is_not_trusted(folder):
    folder.write("import wave\n@lbfw.kernel\ndef f(x):\n    return wave.g() + wave.K\n")
    for value in (5, 6):
        folder.write(f"K = {value}\n@lbfw.kernel\ndef g():\n    return {value}\n", "wave")
        assert folder.run() == f"{2 * value} 0"


def test_any_edit_in_a_package_is_noticed(folder):
    """No name leads from the kernel to the module that is edited."""
    (folder.path / "plugin").mkdir()
    hidden = "__import__('plugin.hidden', fromlist='K').K"
    source = GENERATOR.replace("VALUE", hidden) + "@lbfw.kernel\ndef f(x):\n    return g()\n"
    folder.write(source, "plugin/__init__")
    for value, hits in ((5, 0), (6, 0), (6, 1)):
        folder.write(f"K = {value}\n", "plugin/hidden")
        assert folder.run() == f"{value} {hits}"


def test_a_class_that_is_put_right_before_the_first_call_leaves_no_bug_behind(folder):
    folder.write("import other\n@lbfw.kernel\ndef f(x):\n    return other.g()\n")
    source = GENERATOR.replace("VALUE", "Maker().value()") + MAKER
    folder.write(source.format(13), "other")
    edit = f"import plugin; open('other.py', 'w').write({HEADER + source.format(5)!r})\n"
    assert [folder.run(edit + CALL), folder.run()] == ["13 0", "5 0"]


def test_a_constant_that_changes_in_a_process_is_not_saved_under_its_new_value(folder):
    folder.write(
        "K = 1\n@lbfw.kernel\ndef g(x):\n    return K\n@lbfw.kernel\ndef f(x):\n    return g(x)\n"
    )
    assert folder.run("import plugin; plugin.g(1); plugin.K = 2\n" + CALL) == "1 0"
    assert folder.run("import plugin; plugin.K = 2\n" + CALL) == "2 0"


def test_closures_from_different_processes_stay_apart(folder):
    folder.write("def make(k):\n    return lbfw.kernel(lambda x: k * x)\n")
    for k in (2, 3):
        folder.run(f"import plugin; plugin.make({k})(1)")
    both = "import plugin; f, g = map(plugin.make, (2, 3)); print(f(1), g(1), *g.stats.cache_hits)"
    assert folder.run(both).startswith("2 3 (")


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_leaves_no_old_code_in_use(folder):
    folder.write(ONE)
    folder.run()
    folder.write(ONE.replace("1", "2"))
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))\n"
    assert [folder.run(full + CALL), folder.run()] == ["3 0", "3 0"]
    assert len(folder.files()) == 1


def test_damaged_files_are_misses_and_are_replaced(folder):
    folder.write("".join(ONE.replace("f(", f"f{k}(").replace("+ 1", f"+ {k}") for k in range(5)))
    code = """
        import plugin
        functions = [getattr(plugin, f"f{k}") for k in range(5)]
        print(*[f(0) for f in functions], sum(len(f.stats.cache_hits) for f in functions))
    """
    folder.run(code)
    empty, short, flipped, swapped, sound = folder.files()
    empty.write_bytes(b"")
    short.write_bytes(short.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes().replace(b"ELF", b"FLE").replace(b"f2", b"f3"))
    swapped.write_bytes(sound.read_bytes())
    assert [folder.run(code), folder.run(code)] == ["0 1 2 3 4 1", "0 1 2 3 4 5"]


def test_cold_processes_at_once_keep_each_other_s_work(folder):
    folder.write(ONE)
    values = "1", "1", "1.5", "1j"
    codes = [f"import plugin; print(plugin.f({value}))" for value in values]
    processes = [start(code, folder.path, **folder.settings) for code in codes]
    assert list(map(output, processes)) == ["2", "2", "2.5", "(1+1j)"]
    assert folder.run("import plugin; plugin.f(1.5), plugin.f(1j)\n" + CALL) == "2 3"


def test_the_cache_survives_new_file_times_and_a_move(folder, tmp_path_factory):
    folder.write(ONE)
    folder.run()
    os.utime(folder.path / "plugin.py", (1, 1))
    folder.path = folder.path.rename(tmp_path_factory.mktemp("image") / "moved")
    assert folder.run() == "2 1"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's folder by XDG_CACHE_HOME")
def test_no_writable_folder_is_needed(folder):
    """Files where the folders should be stop even root from writing."""
    folder.write(ONE)
    (folder.path / "__pycache__").touch()
    blocked = str(folder.path / "__pycache__")
    assert folder.run(HOME=blocked, XDG_CACHE_HOME=blocked) == "2 0"
    assert [folder.run(), folder.run()] == ["2 0", "2 1"]  # in the user's folder


def test_a_changed_numba_costs_only_the_cache_and_names_the_versions(folder):
    folder.write(ONE)
    code = f"""
        import warnings
        from numba.core import compiler

        del compiler.CompileResult._reduce
        with warnings.catch_warnings(record=True) as caught:
            {CALL}
        print(*[each.message for each in caught])
    """
    answer, warning = folder.run(code).splitlines()
    assert answer == "2 0"
    assert "without the disk cache" in warning
    assert "lbfw supports Numba 0." in warning


def test_without_the_compiler_kernels_are_python_and_solving_says_why_not(folder):
    folder.write(ONE)
    code = """
        import lbfw, lbfw.testing, plugin

        print(plugin.f(1))
        for A in ([[1.0, 2.0]], lbfw.operator("dct", shape=4, rows=[1])):
            try:
                lbfw.solve(A, [1.0])
            except RuntimeError as error:
                print(error)
    """
    answer, *errors = folder.run(code, NUMBA_DISABLE_JIT="1").splitlines()
    assert answer == "2"
    assert ["unset NUMBA_DISABLE_JIT" in error for error in errors] == [True, True]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_long_compilation_is_announced_once_and_only_to_a_person(folder):
    folder.write(ONE)
    code = """
        import plugin
        from lbfw._compiled import notice

        notice._PATIENCE = 0
        plugin.f({0}), plugin.f({0} * 1j)
    """
    screen, terminal = os.openpty()
    output(start(code.format("1"), folder.path, terminal, **folder.settings))
    os.write(terminal, b"end")
    assert os.read(screen, 4096).count(b"`lbfw compile`") == 1
    os.close(screen)
    os.close(terminal)
    piped = start(code.format("1.5"), folder.path, **folder.settings)
    assert piped.communicate(timeout=TIMEOUT) == ("", "")


def test_a_notebook_is_told_of_each_wait(folder):
    folder.write(ONE)
    code = """
        import sys, plugin
        from lbfw._compiled import notice

        sys.modules["ipykernel"] = sys
        notice._PATIENCE = 0
        plugin.f(1), plugin.f(1j)
        notice.notice._last -= 2 * notice._PAUSE
        plugin.f(1.5)
    """
    _, errors = start(code, folder.path, **folder.settings).communicate(timeout=TIMEOUT)
    assert errors.count("lbfw is compiling") == 2

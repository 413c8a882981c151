"""asv's install step: ``install.py WHEEL CHECKOUT`` installs lbfw and that commit's plugins."""

import compileall
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

# With these pip fetches nothing, so a stranger's package named lbfw cannot stand in for ours.
OFFLINE = "--no-deps", "--no-index", "--no-build-isolation"


def main(wheel, checkout):
    plugins = [file.parent for file in checkout.glob("plugins/*/pyproject.toml")]
    install = sys.executable, "-m", "pip", "install", "--force-reinstall", "--no-compile"
    subprocess.run([*install, *OFFLINE, wheel, *plugins], check=True)

    # Numba trusts its cache while the sources keep their dates, and `asv continuous` installs
    # each commit several times. Dating them by the wheel, which asv keeps, saves compiling again.
    built = wheel.stat().st_mtime
    for source in Path(sysconfig.get_path("purelib")).glob("lbfw*/**/*.py"):
        os.utime(source, (built, built))
        compileall.compile_file(source, force=True, quiet=1)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

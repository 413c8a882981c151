"""Run each recipe as its page has it, and save its picture beside the page.

It needs ``lbfw[examples,sklearn]``, lbfw-wavelets and lbfw-lowrank.
"""

import re
import sys
from pathlib import Path

PAGES = sorted(page for page in Path(__file__).parent.glob("*.md") if page.stem != "README")


def run(page, size=None):
    """Return the names that the page's script leaves, perhaps for another `size` than its own."""
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    if size is not None:
        code, count = re.subn(r"^size = \d+", f"size = {size}", code, flags=re.M)
        assert count == 1
    names = {}
    exec(compile(code, page, "exec"), names)
    return names


if __name__ == "__main__":
    for page in PAGES:
        if not sys.argv[1:] or page.stem in sys.argv[1:]:
            print(f"== {page.stem}")
            run(page)["figure"].savefig(page.with_suffix(".png"), dpi=80)

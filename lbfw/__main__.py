"""``python -m lbfw`` is the ``lbfw`` command."""

from lbfw._cli import main

raise SystemExit(main())

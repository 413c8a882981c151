"""The asv suite, and the problems that it shares with the scripts and the tests."""

import os

# Commits share one install path, so each gets its own Numba cache; this must precede the import
# of Numba. In an existing environment asv sets no ASV_ENV_DIR, and the user's cache stays.
if {"ASV_ENV_DIR", "ASV_COMMIT"} <= os.environ.keys():
    os.environ["NUMBA_CACHE_DIR"] = os.path.join(
        os.environ["ASV_ENV_DIR"], "numba", os.environ["ASV_COMMIT"]
    )

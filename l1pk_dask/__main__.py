"""``python -m l1pk_dask`` is the ``l1pk`` command."""

import sys

from l1pk_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())

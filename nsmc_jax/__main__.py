"""`python -m nsmc_jax`, the same as the `nsmc` command."""

import sys

from nsmc_jax._cli import main

if __name__ == "__main__":
    sys.exit(main())

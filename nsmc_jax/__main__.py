"""`python -m nsmc_jax`, the same as the `nsmc` command."""

from nsmc_jax._io.command import launch

if __name__ == "__main__":
    launch()

"""`python -m posstend_jax`, the same program as `posstend`."""

from posstend_jax.cli import main

if __name__ == "__main__":
    main(prog_name="posstend")

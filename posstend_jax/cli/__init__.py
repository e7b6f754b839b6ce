"""The `posstend` command. Nothing heavy is imported until one of its commands runs."""

import click

from posstend_jax import __version__
from posstend_jax.cli import demo, detect, study


@click.group(
    commands=[demo.demo, detect.detect, study.study],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="posstend")
def main() -> None:
    """Find hot-spots in counts by location, category and time, at a chosen false-alarm rate."""

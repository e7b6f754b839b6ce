import click
import pytest

from posstend_jax.cli.flag_names import with_flag_names

FLAGS = ["--min-cases", "--season", "--threshold", "--cutoff", "--arl0", "--baseline-end", "--zero"]


@pytest.mark.parametrize(
    ("said", "printed"),
    [
        ("set min_cases to 3.", "set --min-cases to 3."),
        ("arl0 is at least 1", "--arl0 is at least 1"),
        ("with threshold='hard', cutoff must be 1", "with --threshold hard, --cutoff must be 1"),
        ("season must be 'auto', None or 2", "--season must be 'auto', 'none' or 2"),
        ("give `season`, or pass season=None.", "give --season, or pass --season none."),
        ("baseline must be longer", "--baseline-end must be longer"),
        ("the baseline must hold a season", None),
        ('"min_cases" in min_cases.csv or a/min_cases, --zero="-" and no_flag', None),
    ],
)
def test_arguments_become_the_running_commands_flags(said, printed):
    with click.Context(click.Command("any", params=[click.Option([flag]) for flag in FLAGS])):
        assert with_flag_names(said) == (printed or said)

"""What `roughness`, `direction` and `groups` cost, beside the same fit without them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import posstend_jax as ps
from bench.decomposition.cases import Case, paper_case, simulated_case
from bench.timing import compiled, print_table, timed


def differences(case: Case) -> tuple:
    """A roughness of 10 on every mode that has splines."""
    return tuple(
        b if b is None else 10 * ps.difference_penalty(b.shape[1]) for b in case.background
    )


def grid_graph(rows: int, columns: int) -> jax.Array:
    across, down = np.kron(np.eye(rows), np.eye(columns, k=1)), np.eye(rows * columns, k=columns)
    return 10 * ps.graph_penalty(across + down)


def compare(name: str, case: Case, repeats: int, variants: dict[str, dict]) -> list[list[str]]:
    """The best times, taken in turns: on a busy machine, one program's can differ fourfold."""
    case = jax.tree.map(jnp.asarray, case)

    def program(roughness: tuple | None = None, **options: object) -> tuple[partial, int]:
        def fit(case: Case, roughness: tuple | None) -> ps.Decomposition:
            return ps.decompose(*case, roughness=roughness, **options)  # type: ignore

        run = partial(compiled(fit, case, roughness)[1], case, roughness)
        assert (found := run()).converged.all()
        return run, int(found.steps.sum())

    (plain, plain_steps), rows = program(), []
    for label, options in variants.items():
        run, steps = program(**options)
        ours, theirs = np.min([(timed(run)[0], timed(plain)[0]) for _ in range(repeats)], axis=0)
        rows.append(
            [name, label, f"{1e3 * ours:,.1f}", f"{ours / theirs:.2f}", f"{steps} ({plain_steps})"]
        )
    return rows


def usual(case: Case) -> dict[str, dict]:
    return {"differences": {"roughness": differences(case)}, "rises": {"direction": "up"}}


def main() -> None:
    large = simulated_case((1000, 50, 200), (10, 6, 8), 8, "float32")
    rows = compare("1000 x 50 x 200", large, 7, usual(large))
    places = simulated_case((200, 50, 200), (None, 6, 8), 8, "float32")
    graph = {"graph": {"roughness": (grid_graph(10, 20), None, None)}}
    rows += compare("200 x 50 x 200, a surface a place", places, 7, graph)
    jax.config.update("jax_enable_x64", True)
    paper = paper_case()
    rows += compare("the paper's", paper, 101, usual(paper) | {"groups": {"groups": 2}})
    print_table(["tensor", "term", "run (ms)", "times the plain fit's", "steps (its)"], rows)


if __name__ == "__main__":
    main()

"""Map over replicates a function that calls compiled programs of its own."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from posstend_jax.monitoring.engine_batches import _cores, check_count


def map_on_host(replicate, *, baseline, replicates, seed, chunk_size, progress):
    check_count("seed", seed, 0)
    root = jax.random.key(seed)
    run = lambda index: replicate(jax.random.fold_in(root, index), baseline)
    paths = [run(0)]
    with ThreadPoolExecutor(_cores()) as pool:
        for path in pool.map(run, range(1, replicates)):
            paths.append(path)
            if progress is not None:
                progress(len(paths), replicates)
    return np.stack(paths)

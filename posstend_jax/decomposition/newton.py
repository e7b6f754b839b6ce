"""Damped Newton steps on the background core, with the hot-spots in closed form."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.curvature import factorise
from posstend_jax.decomposition.problem import Problem
from posstend_jax.tensor.products import expand, project, row_products


def newton_path(problem: Problem, lambdas: Array) -> tuple[Array, ...]:
    bases = problem.background
    pairs = row_products(bases)
    y, n = problem.observed()
    eps = jnp.finfo(y.dtype).eps
    valid = jnp.all((y >= 0) & (n >= 0) & jnp.isfinite(y + n) & ((n > 0) | (y == 0)))
    w = jnp.where(n > 0, jnp.minimum(y + 0.1, 20), 0)
    z = jnp.log((y + 0.1) / jnp.where(n > 0, n, 1))
    start = factorise(project(w, pairs), bases, 1e-6)(project(w * z, bases))

    def one(core: Array, lam: Array) -> tuple[Array, tuple[Array, ...]]:
        bound = lam * problem.weights

        def body(state: tuple[Array, ...]) -> tuple[Array, ...]:
            core, step, t, slope, tau, best, k, _ = state
            trial = core + t * step
            mu = n * jnp.exp(jnp.minimum(expand(trial, bases), 60))
            r = mu - y
            g = project(jnp.clip(r, -bound, bound), bases)
            w = jnp.where(abs(r) <= bound, mu, tau * bound * jnp.maximum(mu, y) / abs(r))
            floor = 4 * eps * project(w, jax.tree.map(abs, bases)) * (1 + abs(trial))
            size = jnp.max(abs(g))
            done = jnp.all(abs(g) <= 1e-6 * jnp.minimum(lam, 100) + floor)
            end = jnp.sum(g * step)
            accept = done | (end <= 0) | ((end <= -0.5 * slope) & (size < 0.9 * best))
            new = -factorise(project(w, pairs), bases, 1e-6)(g)
            return (
                jnp.where(accept, trial, core),
                jnp.where(accept, new, step),
                jnp.where(accept, 1, t * jnp.clip(slope / (slope - end), 0.1, 0.7)),
                jnp.where(accept, jnp.sum(g * new), slope),
                jnp.where(accept, jnp.where(t == 1, tau / 5, tau), jnp.minimum(tau * 5, 1)),
                jnp.where(accept, jnp.minimum(best, size), best),
                k + 1,
                done,
            )

        zero = jnp.zeros((), y.dtype)
        state = (core, 0 * core, zero + 1, zero, zero + 0.1, zero + jnp.inf, 0, False)
        core, *_, size, k, done = lax.while_loop(
            lambda s: ~s[-1] & (s[-2] < 300) & valid, body, state
        )
        mu = n * jnp.exp(expand(core, bases))
        hot = abs(mu - y) > bound
        h = jnp.log(jnp.where(hot, jnp.clip(mu, y - bound, y + bound) / mu, 1))
        return core, (core, h, done & (lam > 0), k, size / lam)

    order = jnp.argsort(-lambdas)
    return jax.tree.map(lambda a: a[jnp.argsort(order)], lax.scan(one, start, lambdas[order])[1])

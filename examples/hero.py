"""Draw the README's picture: a solid, the rays that measure a body, and a shape led by gradients.

python examples/hero.py
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import nsmc_jax as nsmc

STEPS, SHOWN = 200, (0, 200)
BLUE, ORANGE = "#1f6fb2", "#d9622b"


def tangle(x: jax.Array) -> jax.Array:
    """Eight lumps at the corners of a cube, joined along its edges."""
    return jnp.sum(x**4 - 5 * x**2) + 11.8


def area_gradient(x: jax.Array) -> jax.Array:
    """How fast the tangle's area grows as its surface advances: the divergence of its normal."""

    def normal(x: jax.Array) -> jax.Array:
        slope = jax.grad(tangle)(x)
        return slope / jnp.linalg.norm(slope)

    return jnp.trace(jax.jacfwd(normal)(x))


def flower(x: jax.Array) -> jax.Array:
    """Five petals around a hole that is off centre."""
    petals = jnp.linalg.norm(x) - 1 - 0.3 * jnp.sin(5 * jnp.arctan2(x[1], x[0]))
    return jnp.maximum(petals, 0.22 - jnp.linalg.norm(x - jnp.array([0.25, 0.2])))


def extent(direction: jax.Array, harmonics: jax.Array) -> jax.Array:
    angles = jnp.arange(2, 2 + harmonics.shape[1]) * jnp.arctan2(direction[1], direction[0])
    return jnp.exp(harmonics[0] @ jnp.cos(angles) + harmonics[1] @ jnp.sin(angles))


def spread(key: jax.Array, body: nsmc.StarBody) -> jax.Array:
    """The second moment at a fixed area, over that of the disc, which has the least."""
    area, moment = nsmc.integrate(
        key, lambda x: jnp.array([1, x @ x]), body, num_samples=8192
    ).value
    return 2 * jnp.pi * moment / area**2


def main() -> None:
    key = jax.random.key(0)
    figure, (first, *axes) = plt.subplots(
        1, 4, figsize=(10.5, 2.9), width_ratios=(1.15, 1, 1, 1), layout="constrained"
    )

    solid = nsmc.LevelSet(tangle, 3, geometry="general", bound=4.0)
    nsmc.plot.surface(
        solid, color=area_gradient, label="gradient of the area", elevation=20, ax=first
    )
    first.set_title(f"Volume of a level set\n{nsmc.volume(key, solid, rtol=0.002)}")

    body: nsmc.Body = nsmc.LevelSet(flower, 2, geometry="general", bound=1.5)
    nsmc.plot.section(body, origin=jnp.array([-0.2, -0.15]), rays=90, color=BLUE, ax=axes[0])
    axes[0].set_title(f"Area from rays\n{nsmc.volume(key, body, rtol=0.001)}")

    harmonics = jnp.array([[0.1, 0.25, 0.0, -0.12, 0.1], [0.2, -0.1, 0.2, 0.15, -0.08]])
    start = nsmc.StarBody(extent, 2, (harmonics,))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.015, STEPS))
    for ax, steps in zip(axes[1:], SHOWN, strict=True):
        solution = nsmc.minimize(key, spread, start, optimizer, steps=steps)
        nsmc.plot.section(solution.params, rays=60, color=ORANGE, ax=ax)
        ax.set_title(f"Gradient step {steps}\ninertia {solution.history[-1]:.2f} × the least")

    for ax, reach in zip(axes, (1.4, 1.9, 1.9), strict=True):
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
        ax.set_axis_off()
    path = Path(__file__).parents[1] / "docs" / "images" / "hero.png"
    figure.savefig(path, dpi=100, bbox_inches="tight")


if __name__ == "__main__":
    main()

"""A genome-scale flux polytope: its volume, and the rate of its samples beside hopsy's.

No volume is published, so seeds and a change of coordinates are compared. Needs cobra, and hopsy
for the comparison. With `--model textbook` it takes a minute, and otherwise a quarter of an hour.
"""

import argparse
import importlib.util

import jax
import numpy as np
from common import peak_megabytes, print_device, print_table, timed

import nsmc_jax as nsmc

CHAINS = 4


def flux_polytope(name: str, changed: bool) -> tuple[nsmc.Polytope, float]:
    """The body, and what to add to its log volume for that of the model.

    If `changed`, the reactions are shuffled, and measured in other units.
    """
    import cobra

    model = cobra.io.load_model(name)
    S = cobra.util.create_stoichiometric_matrix(model)
    bounds, n = np.array([reaction.bounds for reaction in model.reactions]), S.shape[1]
    rng = np.random.default_rng(0)
    order = rng.permutation(n) if changed else np.arange(n)
    units = 2.0 ** rng.integers(-3, 4, n) if changed else np.ones(n)
    body = nsmc.Polytope.from_constraints(
        A_eq=S[:, order] * units,
        b_eq=np.zeros(len(S)),
        bounds=bounds[order] / units[:, None],
        implied_equalities=True,
    )
    basis = np.asarray(body.chart.matrix, float)
    new, old = (np.linalg.qr(x, mode="r") for x in (basis, units[:, None] * basis))
    return body, float(np.log(np.abs(np.diag(old) / np.diag(new))).sum())


def effective(chains: np.ndarray) -> float:
    """The effective sample size of the median coordinate, from chains by draws by coordinates."""
    import arviz

    return float(arviz.ess(arviz.convert_to_dataset(chains)).x.median())


def samples(body: nsmc.Polytope, count: int) -> None:
    """Both sample the same rounded polytope, and our time includes tuning but not compiling."""
    import hopsy

    flat = nsmc.Polytope(body.A, body.b)
    nsmc.sample(jax.random.key(0), flat, count).block_until_ready()
    points, seconds = timed(nsmc.sample, jax.random.key(1), flat, count)
    # Autocorrelation cannot see copies that are scattered, but the gap between two runs can.
    again = np.asarray(nsmc.sample(jax.random.key(2), flat, count), float)
    points = np.asarray(points, float)
    gaps = (points.mean(axis=0) - again.mean(axis=0)) / points.std(axis=0)
    rows = [["This library", seconds, min(2 / np.mean(gaps**2), count)]]

    frame = nsmc.fit_frame(jax.random.key(0), flat)
    arrays = body.A, body.b, frame.origin, frame.dense()
    A, b, origin, matrix = (np.asarray(x, float) for x in arrays)
    live = A.any(axis=1)
    problem = hopsy.Problem((A @ matrix)[live], (b - A @ origin)[live])
    walk, start = hopsy.UniformCoordinateHitAndRunProposal, np.zeros(body.dim)
    chains = [hopsy.MarkovChain(problem, walk, starting_point=start) for _ in range(CHAINS)]
    rngs = [hopsy.RandomNumberGenerator(0, i) for i in range(CHAINS)]
    (_, drawn), seconds = timed(lambda: hopsy.sample(chains, rngs, count, thinning=4 * body.dim))
    rows.append(["hopsy, one core", seconds, effective(drawn[:, count // 4 :])])
    print_table(
        ["Sampler", "s", "Effective samples", "Each second"],
        ([name, f"{time:.3g}", f"{size:.0f}", f"{size / time:.3g}"] for name, time, size in rows),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="iJO1366", help="a name for cobra.io.load_model")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--samples", type=int, default=512)
    options = parser.parse_args()
    print_device()
    plain, changed = (timed(flux_polytope, options.model, flag) for flag in (False, True))

    def row(seed: int) -> list[str]:
        (body, shift), preparing = changed if seed == options.seeds else plain
        found, seconds = timed(lambda: nsmc.volume(jax.random.key(seed), body, rtol=0.1))
        return [
            "Changed" if seed == options.seeds else "The model's",
            f"{body.dim}",
            f"{found.log_value + shift:.3f} ± {found.rel_stderr:.3f}",
            nsmc.Status(int(found.status)).name,
            *(f"{x:.0f}" for x in (preparing, seconds, peak_megabytes())),
        ]

    header = ["Coordinates", "Dimension", "ln V", "Status", "Preparing, s", "Volume, s", "Peak MB"]
    print_table(header, map(row, range(options.seeds + 1)))
    if options.samples and importlib.util.find_spec("hopsy"):
        samples(plain[0][0], options.samples)


if __name__ == "__main__":
    main()

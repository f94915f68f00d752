"""Write the Birkhoff polytope B_k, the doubly stochastic k x k matrices, as an .ine file.

python examples/birkhoff.py 5 > examples/birkhoff5.ine
"""

import argparse


def birkhoff(k: int) -> str:
    """The file's text. The variables are the top left (k-1) x (k-1) block, row by row."""
    free = range(k - 1)
    cells = [(i, j) for i in free for j in free]
    # One inequality for each entry of the matrix: the block, last column, last row and corner.
    rows = [[0] + [int(cell == other) for other in cells] for cell in cells]
    rows += [[1] + [-int(i == row) for i, _ in cells] for row in free]
    rows += [[1] + [-int(j == column) for _, j in cells] for column in free]
    rows += [[2 - k] + [1] * len(cells)]
    lines = [
        f"* The Birkhoff polytope B{k}: {k} x {k} matrices with no negative entry whose rows",
        f"* and columns sum to 1. The variables are the top left {k - 1} x {k - 1} block.",
        "H-representation",
        "begin",
        f"{len(rows)} {len(cells) + 1} integer",
        *(" ".join(f"{entry:2}" for entry in row) for row in rows),
        "end",
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the Birkhoff polytope as an .ine file.")
    parser.add_argument("k", type=int, help="the size of the matrices, at least 2")
    size = parser.parse_args().k
    if size < 2:
        parser.error("k must be at least 2")
    print(birkhoff(size))

"""The ways of sampling, one a folder. `select.py` chooses among them for a `task.Task`.

What several of them share lies beside the folders: the paper's estimator in `n_sphere.py`, the
problem and its pilot run in `problem.py`, and weighted points in `points.py` and `ranges.py`.
"""

"""The machinery that every estimator shares: blocks, summaries, stopping, derivatives."""

"""The table of methods, and the steps by which the architecture page adds one."""

import logging
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from checks import KEY, assert_log, cube

import nsmc_jax as nsmc
from nsmc_jax._methods import select


def test_the_method_of_the_architecture_page_needs_only_a_row(monkeypatch, caplog):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    module = {"__name__": __name__}
    exec(re.search(r"```py\n(.*?)```", page, re.S)[1], module)
    row = select.Row(module["Toy"](), "it is a toy", lambda task: task.dim == 4, alone=True)
    monkeypatch.setattr(select, "TABLE", (row, *select.TABLE))

    def log_volume(b):
        estimate = nsmc.volume(KEY, cube(4).replace(b=b))
        return estimate.log_value, estimate

    with caplog.at_level(logging.DEBUG, "nsmc_jax"):
        gradient, estimate = jax.grad(log_volume, has_aux=True)(cube(4).b)
    assert [record.method for record in caplog.records] == ["toy"]
    assert_log(estimate, np.log(16), 0.01)
    np.testing.assert_allclose(gradient, 0.5, rtol=0.1)


def test_a_method_that_is_none_of_ours_is_refused():
    with pytest.raises(TypeError, match="`method` must be Independent"):
        nsmc.volume(KEY, cube(2), method="annealed")

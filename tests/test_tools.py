"""The script that fits the quadrature's constants, against cases with known answers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from vbglmm.families import get_family

tool = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent.parent / "tools" / "fit_quadrature.py")))


def test_gaussian_groups_need_two_nodes():
    cell = tool.Cell.simulate(get_family("gaussian"), 5, 2.0, 6, np.random.default_rng(0))
    spread, errors = tool.effect_errors(cell)
    np.testing.assert_allclose(spread, (5 / tool.SCALE**2 + 1 / 2.0**2) ** -0.5, rtol=1e-6)
    np.testing.assert_array_equal(tool.counts_needed(errors, 3.0), 2)


def test_the_logistic_constants_are_near_their_measurements(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fit_quadrature.py", "binomial:logit"])
    tool.main()
    _, _, served, _, _ = map(float, capsys.readouterr().out.splitlines()[-1].split()[1:])
    assert served > 0.85

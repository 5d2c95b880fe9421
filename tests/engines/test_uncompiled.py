"""`dp.fit` asks PyTensor for no machine code, which would cost seconds for every new formula."""

import pytest
from pytensor.link.basic import JITLinker
from pytensor.link.c.basic import CLinker

from tests.frames import short_fit
from tests.kinds import outcomes


@pytest.mark.parametrize("options", [{}, {"varying": True}, {"sigma": "x"}, {"approximate": True}], ids=str)
def test_a_fit_and_its_answers_compile_no_graph(options, monkeypatch):
    compiled = []

    def note(*args, **kwargs):
        compiled.append(args)
        raise NotImplementedError

    monkeypatch.setattr(CLinker, "make_thunk", note)
    monkeypatch.setattr(JITLinker, "make_all", note)
    fit = short_fit("positive ~ s(x, k=4) + (1 | g)", outcomes(), 5, link="log", **options)
    assert fit.conditional({"x": [0.0], "g": [1]}).quantile(0.5).min() > 0
    assert not compiled

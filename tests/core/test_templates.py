import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_dpglm.core import templates
from pymc_dpglm.core.graphs import UNCOMPILED


def test_graphs_of_one_form_share_their_code_and_keep_their_own_data(monkeypatch):
    compiled, compile_ = [], templates._compile
    monkeypatch.setattr(templates, "_compile", lambda *arguments: compiled.append(1) or compile_(*arguments))

    def function_of(constant, factor, operation=pt.sin):
        x, data = pt.dvector(), pytensor.shared(np.ones(12))
        return data, templates.shared_function([x], [operation(x + constant) * factor + data], mode=UNCOMPILED)

    x, steps = np.linspace(0, 1, 12), np.arange(12.0)
    (data, first), (_, second) = function_of(steps, np.float64(0.1)), function_of(-steps, np.float64(0.3))
    assert len(compiled) == 1
    data.set_value(5 * np.ones(12))
    np.testing.assert_allclose(first(x)[0], np.sin(x + steps) * 0.1 + 5)
    np.testing.assert_allclose(second(x)[0], np.sin(x - steps) * 0.3 + 1)
    np.testing.assert_allclose(function_of(steps, 2.0)[1](x)[0], np.sin(x + steps) * 2 + 1)
    np.testing.assert_allclose(function_of(steps, 2.0, pt.cos)[1](x)[0], np.cos(x + steps) * 2 + 1)
    assert len(compiled) == 3


def test_a_model_that_checks_bounds_does_not_share_code_with_one_that_does_not():
    found = []
    for check_bounds in (False, True):
        with pm.Model(check_bounds=check_bounds):
            p = pt.dscalar()
            function = templates.shared_function([p], [pm.logp(pm.Bernoulli.dist(p), 1)], mode=UNCOMPILED)
            found.append(function(np.array(2.0))[0])
    np.testing.assert_allclose(found, [np.log(2), -np.inf])


def test_draws_are_the_same_in_every_call_and_differ_between_variables():
    function = templates.shared_function([], [pm.Normal.dist(), pm.Normal.dist()], mode=UNCOMPILED)
    first, second = function()
    assert first != second
    assert function() == [first, second]

"""The derivative of each operation, against central differences."""

import pytest
from hydra_passage.model.derivative import derivative
from hydra_passage.model.expression import OPERATIONS, apply, parameter, value_of, var, with_parameters

A = parameter("a", 0.37)
B = parameter("b", apply("add", apply("mul", 3, A), 0.5))
TWO = "add sub mul div rem mod pow min max eq ne lt le gt ge and or atan2"
WHOLE = ("idiv", "bitand", "bitor", "bitxor", "select")


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op not in WHOLE])
def test_every_operation_has_its_derivative(op):
    args = [apply("add", B, var(0)), A] if op in TWO.split() else [apply("mul", A, var(0))]
    for expr in (apply(op, *args), apply("select", var(0), apply(op, *args[::-1]), B)):
        above, below = (value_of(with_parameters(expr, {"a": 0.37 + h}), [2]) for h in (1e-6, -1e-6))
        assert value_of(derivative(expr, "a"), [2]) == pytest.approx((above - below) / 2e-6, rel=1e-7, abs=1e-8)


def test_a_parameter_that_is_defined_from_another_has_a_derivative_of_its_own():
    expr = apply("mul", A, B)
    assert [value_of(derivative(expr, name)) for name in "abc"] == pytest.approx([6 * 0.37 + 0.5, 0.37, 0])


def test_a_tie_has_the_mean_of_the_slopes_on_both_sides():
    assert value_of(derivative(apply("min", apply("mul", 4, A), apply("mul", 0.37, var(0))), "a"), [4]) == 2

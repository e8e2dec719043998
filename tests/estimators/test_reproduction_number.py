"""The reproduction number against the textbook formulas."""

import pytest
from support import close, shipped, tensor

import popctrl
from popctrl.estimators.reproduction_number import ReproductionNumber


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (popctrl.SIR(0.6, 0.2, 0.1, substeps=3), 0.6 / 0.2),
        (shipped("seir"), 0.5 / 0.1),
        (
            popctrl.Equations(
                {"S": 0.9, "E": 0.05, "I": 0.05},
                derivatives={"S": "-b*S*I*contact + m*(E+I)", "E": "b*S*I*contact - k*E - m*E", "I": "k*E - m*I"},
                controls=["prevention", "contact"],
                parameters={"b": 0.5, "k": 0.3, "m": 0.1},
            ),
            0.5 * 0.3 / (0.3 + 0.1) / 0.1,
        ),
    ],
    ids=["sir", "seir", "equations"],
)
def test_the_reproduction_number(model, expected):
    x = tensor([0.7, *[0.3 / (len(model.state_names) - 1)] * (len(model.state_names) - 1)])
    close(ReproductionNumber.of(model)(x, tensor([0.5, 0.5]), {}, 1), 0.7 * 0.5 * expected, 0, 1e-5)
    assert ReproductionNumber.of(shipped("rps")) is None

"""What "auto" chooses for complex matrices that are not Hermitian."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, laplacian, solved, without_fixed_costs
from systems import noise


@pytest.mark.parametrize(("phase", "shift"), [(1j, 0), (np.exp(2.5j), 0), (1, 1e-7j), (1, 1e-2j)])
def test_auto_takes_gmres_and_multigrid(phase, shift, monkeypatch):
    without_fixed_costs(monkeypatch)
    A = sp.block_diag([phase * (laplacian(50, 50) + shift * sp.eye_array(2500)), [[1.0]]])
    expected = noise(2501)
    result, x = solved(A, A @ expected, method="auto", rtol=1e-10)
    assert (result.method, result.preconditioner) == ("gmres", "amg") and result.iterations <= 20
    assert_close(x, expected, 1e-6)

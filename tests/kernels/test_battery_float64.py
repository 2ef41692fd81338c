"""The battery again, in a file of its own so that it can run beside the first."""

import numpy as np

from tests.kernels import test_battery

pytestmark = test_battery.pytestmark


class TestBattery(test_battery.TestBattery):
    dtype, runner = np.float64, False

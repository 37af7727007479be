import os

import pytest


@pytest.fixture(params=range(int(os.environ.get("MTC_TEST_SEEDS", 1))))
def seed(request):
    """Statistical tests must hold on five seeds. MTC_TEST_SEEDS=5 runs them all."""
    return request.param

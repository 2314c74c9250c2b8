import os
from contextlib import ExitStack

import pytest

from rig.base import DATA
from rig.machine import Machine
from rig.testbed import Testbed


@pytest.fixture
def stack():
    with ExitStack() as resources:
        yield resources


@pytest.fixture
def testbed(stack):
    return lambda *arguments, **options: stack.enter_context(Testbed(*arguments, **options))


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the folder of sample data, ../shared/data, is absent")
    return DATA


@pytest.fixture
def root():
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")


@pytest.fixture
def machine(root, stack):
    return stack.enter_context(Machine())

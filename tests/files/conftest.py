import copy
import importlib.util

import pytest
from support import remembered


@pytest.fixture(scope="module", autouse=True)
def quick_empty_networks():
    """pandapower takes longer to make an empty net than the readers take to fill a small one."""
    with pytest.MonkeyPatch.context() as patch:
        if importlib.util.find_spec("pandapower"):
            import pandapower

            empty = remembered(copy.deepcopy)(pandapower.create_empty_network)
            patch.setattr(pandapower, "create_empty_network", empty)
        yield

"""A module that imports this fixture tries all its models in one separate process, which spares each a start-up."""

import pytest

from nenkf_dask import isolation


@pytest.fixture(autouse=True, scope="module")
def one_trial_process():
    """The process keeps the environment and the working folder of the first test. After a crash, another starts."""
    with isolation.temporary_process(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(isolation, "end_process", lambda: None)
        yield
